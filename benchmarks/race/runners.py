"""Starts a tool's runner on one core, and installs a peer when it is first needed."""

import json
import os
import subprocess
import sys
import venv
from contextlib import contextmanager
from pathlib import Path

import track

HERE = Path(__file__).parent
# A peer named here gets a virtual environment of its own: jax-sysid pins an older scipy. The rest use this Python.
REQUIREMENTS = {
    "jax_sysid": ["jax-sysid==1.1.0"],
    "pypesto": ["pypesto==0.7.0", "amici==1.0.1", "fides==0.8.0", "antimony==3.3.0"],
}
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "PHYSID_THREADS"), "1")


def peers_folder():
    return Path(os.environ.get("PHYSID_PEERS") or HERE.parent / ".peers").absolute()


def python_of(tool):
    if tool not in REQUIREMENTS:
        return sys.executable
    home = peers_folder() / tool
    if not (home / "installed").exists():
        print(f"Installing {' '.join(REQUIREMENTS[tool])} in {home}", file=sys.stderr)
        venv.create(home, with_pip=True)
        subprocess.run([home / "bin/python", "-m", "pip", "install", "--quiet", *REQUIREMENTS[tool]], check=True)
        (home / "installed").touch()
    return home / "bin/python"


def keep_to_one_core():
    """For this process and its runners: XLA has no setting for its number of threads."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


@contextmanager
def runner(script, **environment):
    """A function that hands its keywords to `answer` in a new process of `script`, such as "kinetics_with_scipy"."""
    command = [python_of(script.partition("with_")[2]), HERE / f"{script}.py"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | ONE_THREAD | environment, **pipes) as process:

        def ask(**task):
            print(json.dumps(task), file=process.stdin, flush=True)
            for line in process.stdout:
                if line.startswith(track.ANSWER):
                    return json.loads(line.removeprefix(track.ANSWER))
            raise RuntimeError(f"{script} ended without an answer to {task}.")

        yield ask
