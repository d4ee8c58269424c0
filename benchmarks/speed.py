"""Print the table of docs/speed.md: python benchmarks/speed.py [NAME ...]

The races need the peers: pip install ".[peers]". Run it on a machine that is otherwise idle.
"""

import sys

import changing_movement
import commands
import contacts
import morocco_steps
import races
import whole_jobs

BENCHMARKS = {
    work.__name__: work
    for work in (
        morocco_steps.memory,  # first, as a process starts with its parent's peak
        *(races.step, races.baseline, races.optimum, races.control, races.sweep),
        *(morocco_steps.gradient, morocco_steps.scale, commands.commands),
        *(changing_movement.changing_step, changing_movement.changing_run),
        *(contacts.groups, contacts.districts),
        *(whole_jobs.whole_run, whole_jobs.many_districts),
    )
}

if __name__ == "__main__":
    names = sys.argv[1:] or BENCHMARKS
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"unknown benchmark {unknown.pop()}. Choose from {', '.join(BENCHMARKS)}.")
    print("| Work | femepi | Beside | Ratio | Target |\n|---|---|---|---|---|")
    for name in names:
        for row in BENCHMARKS[name]():
            print(row, flush=True)
