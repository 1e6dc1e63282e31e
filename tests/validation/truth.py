"""Hold every output, and every prediction's errors, to the truth on more random models.

python -m tests.validation.truth [rounds [first seed]]

Each round is a new set of cases that holds every pair of options. To look into one that fails, pass
the printed `Case` to `tests.truth.outputs.faults`.
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from tests.truth import options, outputs


def main(rounds=4, first=2):
    cases = [case for seed in range(first, first + rounds) for case in options.covering_cases(seed)]
    counts = Counter()
    with ProcessPoolExecutor() as pool:
        for case, faults in zip(cases, pool.map(outputs.faults, cases), strict=True):
            counts.update(list(faults))
            for name, fault in faults.items():
                print(f"{options.label(case)}\n{name}: {fault}\n", flush=True)
    print(f"{len(cases)} cases, {counts.total()} faults")
    for name, count in counts.most_common():
        print(f"{count:5}  {name}")
    return bool(counts)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
