"""How much of its work a fit repeats, if it is stopped at three quarters. Usage: [PART]...

It needs DEEPSPAT_DATA. Each fit is a process of its own. The times are without starting Python
and TensorFlow, and without reading the data. The median of three counts.
"""

import json
import sys
from functools import partial
from statistics import median

from measuring import STUDIES, chosen, print_table, process, scratch_folder

ROUNDS = 3
CHILD = """
import json, signal, sys, time
import deepspat_cli
from deepspat_cli.runtime import process

process.take_over()
spec, out, stop = sys.argv[1], sys.argv[2], float(sys.argv[3])
model = type(deepspat_cli.load_spec(spec).model)

def timed(*arguments, fit=model.fit):
    began = time.perf_counter()
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, stop)
    try:
        return fit(*arguments)
    finally:
        print(time.perf_counter() - began)

model.fit = timed
try:
    run = deepspat_cli.fit(spec, out, resume=True, overrides=["validation=null"])
    print(run.record["objective"])
except KeyboardInterrupt:
    pass
"""


def repeated(study, folder):
    def fit(out, stop=0.0):
        printed = process(
            sys.executable, "-c", CHILD, STUDIES / f"{study}.yaml", folder / out, stop
        )
        return [json.loads(line) for line in printed.output.splitlines()]

    seconds, shares, are_same = [], [], []
    for number in range(ROUNDS):
        whole, objective = fit(f"{study} {number}")
        (before,) = fit(f"{study} {number}, stopped", stop=0.75 * whole)
        after, resumed = fit(f"{study} {number}, stopped")
        seconds.append(whole)
        shares.append((before + after - whole) / whole)
        are_same.append(resumed == objective)
    medians = {"seconds": median(seconds), "repeated": median(shares)}
    return {"study": study, **medians, "the same": all(are_same)}


PARTS = {
    study: partial(repeated, study)
    for study in ("warped_field_default", "holes_default", "colorado_daily_rain")
}

if __name__ == "__main__":
    with scratch_folder() as folder:
        print_table([PARTS[part](folder) for part in chosen(PARTS, sys.argv[1:])])
