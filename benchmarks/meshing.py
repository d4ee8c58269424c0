"""Time and memory of meshing, each case in a fresh process.

    python benchmarks/meshing.py                    # Morocco with its census, up to 1e6 nodes
    python benchmarks/meshing.py MAP [MAP ...]      # outlines at 5 km

Times are processor seconds and include the imports. Memory is the peak of the process.
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings

MOROCCO_SIZES = (10, 2.8, 0.888)


def measured(source: str, size: float) -> str:
    start = time.process_time()
    import femepi as fe

    warnings.simplefilter("ignore", fe.FemepiWarning)
    if source == "morocco":
        domain = fe.Domain.morocco(size=size)
    else:
        domain = fe.Domain.from_outline(source, size=size)
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)

    from femepi._geometry.meshes.quality import described

    good = described(domain)["quality"]["share_above_20_degrees"]
    return (
        f"| {source} | {size:g} | {len(domain.points):,} | {len(domain.regions)} | {good:.3%} "
        f"| {seconds:.1f} | {megabytes:.0f} |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Time and memory of meshing.")
    parser.add_argument("maps", nargs="*", help="outlines to mesh in place of Morocco")
    parser.add_argument("--size", type=float, default=5, help="their edge length in km")
    options = parser.parse_args()
    cases = [(path, options.size) for path in options.maps]
    print("| Map | Size, km | Nodes | Regions | Cells above 20° | Seconds | Peak MB |")
    print("|---" * 7 + "|")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for case in cases or [("morocco", size) for size in MOROCCO_SIZES]:
            print(pool.apply(measured, case), flush=True)
