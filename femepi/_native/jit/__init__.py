"""Source that Numba compiles. It is imported only when the cache has no machine code for it.

Every routine has one signature, `(args: int64*, reals: float64*, step: int64) -> int64`. `args`
holds sizes and the addresses of arrays that the caller keeps alive, and a result other than zero
stops the run. With no array objects to manage, these compile fast and need no runtime.
"""
