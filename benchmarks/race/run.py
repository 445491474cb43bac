"""physid against its peers, on the same data: python benchmarks/race/run.py DATA_DIR [--seeds N] [--jobs ...].

The first run installs jax-sysid from PyPI into benchmarks/.peers, because it pins an older scipy.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

import jobs

HERE = Path(__file__).parent
PEERS = HERE.parent / ".peers"
# Each runner that has only one job.
SPECIALISTS = {"cartpole_physics": "scipy", "rlc_black": "torch"}


def install_jax_sysid():
    if not (PEERS / "installed").exists():
        venv.create(PEERS, with_pip=True)
        subprocess.run([PEERS / "bin/python", "-m", "pip", "install", "--quiet", "jax-sysid==1.1.0"], check=True)
        (PEERS / "installed").touch()


def launch(tool, folder, job, seeds, **environment):
    """What the tool's runner reports for each seed, and the seconds of its process less those of its checks."""
    python = PEERS / "bin/python" if tool == "jax_sysid" else sys.executable
    command = [python, HERE / f"with_{tool}.py", folder, job, *map(str, seeds)]
    began = time.perf_counter()
    output = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, text=True, check=True).stdout
    seconds = time.perf_counter() - began
    reports = [json.loads(line) for line in output.splitlines() if line.startswith("{")]
    return reports, seconds - sum(report["unpaid"] for report in reports)


def show(label, reports):
    times = [report["seconds"] for report in reports if report["reached"]]
    spent = f"{statistics.median(times):.3g} s ({min(times):.3g} to {max(times):.3g})" if times else "never"
    print(f"  {label:<40}{spent}, on {len(times)} of {len(reports)} seeds", flush=True)


def race(folder, job, seeds):
    print(job)
    # A first fit that is not counted loads what a process loads only once.
    show("physid", launch("physid", folder, job, [0, *seeds])[0][1:])
    show("physid, whole fit", launch("physid", folder, job, [0, *seeds], WHOLE_FIT="1")[0][1:])
    show("jax-sysid", launch("jax_sysid", folder, job, [0, *seeds])[0][1:])
    if job in SPECIALISTS:
        show(SPECIALISTS[job], launch(SPECIALISTS[job], folder, job, seeds)[0])

    def processes(tool, *empty_caches):
        for seed in seeds[:3]:
            caches = {name: tempfile.mkdtemp(dir=folder) for name in empty_caches}
            (report,), seconds = launch(tool, folder, job, [seed], WHOLE_FIT="1", **caches)
            yield report | {"seconds": seconds}

    show("process: physid, new model", list(processes("physid", "PHYSID_CACHE")))
    show("process: physid, new machine", list(processes("physid", "PHYSID_CACHE", "NUMBA_CACHE_DIR")))
    show("process: jax-sysid", list(processes("jax_sysid")))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path, help="holds rlc/ and tanks/, as docs/benchmarks.md describes")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--jobs", nargs="+", choices=jobs.JOBS, default=list(jobs.JOBS))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        jobs.write(Path(folder), arguments.data_dir, arguments.jobs, range(arguments.seeds))
        install_jax_sysid()
        for job in arguments.jobs:
            race(folder, job, range(arguments.seeds))


if __name__ == "__main__":
    main()
