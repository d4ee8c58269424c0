"""Building a plan forwards in time, where each period's values depend on what has happened."""

from femepi._base.arrays import Floats
from femepi._fem.engine import Engine
from femepi._fem.system import Series


class March:
    """A run in which a stretch of steps can be tried again and again before it is kept.

    Between tries, change `plan` in place.
    """

    def __init__(self, engine: Engine, plan: Floats) -> None:
        engine.begin(plan, engine.rolling)
        self._engine, self.plan = engine, engine.writer.plan
        self._step, self._state = 0, engine.rolling.at(0).copy()
        self._tried = (self._step, self._state)

    def attempt(self, last: int) -> Series:
        """The series from the last step kept up to `last`, with the levels at both ends."""
        engine, first, states = self._engine, self._step, self._engine.rolling
        states.at(first)[:] = self._state
        engine.advance(states, first, last)
        self._tried = (last, states.at(last).copy())
        # A level is recorded by the step that starts from it.
        if last < engine.steps:
            engine.advance(states, last, last + 1)
        else:
            engine.finish(states.at(last))
        sums = (engine.by_patch.level[first : last + 1], engine.by_patch.integral[first:last])
        return Series(*map(engine.writer.operations.by_zone, sums))

    def keep(self) -> None:
        """Go on from the end of the latest attempt."""
        self._step, self._state = self._tried
