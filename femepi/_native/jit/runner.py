"""The loop over time steps, which threads share. `script.py` describes its tables."""

from numba.core.types.misc import CPointer

from femepi._native.jit.intrinsics import advance, call, floats, longs, seen, swap

# Places on the board. Those that threads contend for have a cache line each.
_CLOSED, _POSTED, _BASE, _PHASE, _STEP, _ONWARD, _LEFT = range(7)
_TAKEN, _DONE, _FAILED = 16, 32, 40
_PATIENCE = 2000


def run(args: CPointer, reals: CPointer, step: int) -> int:
    """The leading thread posts each phase, and returns how many steps were left undone.

    Every thread, the leader too, takes the next task that is posted. A task that is `_ONWARD`
    goes on into the first phase of the next step. After `args[10]` tasks of its own the leader
    returns -1, so that Python has a turn, and takes up from there when it is called again.
    """
    left, direction, phases, tasks = args[0], args[1], args[2], args[3]
    starts, calls, movers, board = longs(args[4]), longs(args[5]), longs(args[6]), longs(args[7])
    leading, turn, phase, idle = args[9], args[10], -1, 0
    if leading and board[_LEFT]:
        left, step, phase = board[_LEFT], board[_STEP], board[_PHASE]
    while not seen(board, _CLOSED):
        ticket, posted = seen(board, _TAKEN), seen(board, _POSTED)
        if ticket < posted:
            if not swap(board, _TAKEN, ticket, ticket + 1):
                continue
            for ahead in range(1 + board[_ONWARD]):
                at = (1 - ahead) * board[_PHASE] * (tasks + 1) + ticket - board[_BASE]
                now = board[_STEP] + ahead * direction
                for k in range(starts[at], starts[at + 1]):
                    for m in range(4 * calls[4 * k], 4 * calls[4 * k + 4], 4):
                        longs(movers[m])[0] = movers[m + 1] + movers[m + 2] * (now & movers[m + 3])
                    cells, numbers = longs(calls[4 * k + 2]), floats(calls[4 * k + 3])
                    if call(calls[4 * k + 1], cells, numbers, now):
                        board[_FAILED + ahead] = 1
                        break
            advance(board, _DONE, 1)
            idle, turn = 0, turn - 1
            if leading and turn <= 0:
                return -1
        elif leading and seen(board, _DONE) == posted:
            if board[_FAILED]:
                return left
            phase += 1
            if phase == phases:
                left, step, phase = left - 1, step + direction, board[_ONWARD]
            if left <= 0 or board[_FAILED + 1]:
                return left
            board[_BASE], board[_PHASE], board[_STEP], board[_LEFT] = posted, phase, step, left
            board[_ONWARD] = left > 1 and phase > 0 and phase == phases - 1
            count, row = tasks, phase * (tasks + 1)
            while not board[_ONWARD] and count and starts[row + count - 1] == starts[row + count]:
                count -= 1
            advance(board, _POSTED, count)
        else:
            idle += 1
            if idle > _PATIENCE:
                call(args[8], args, reals, step)
    return left
