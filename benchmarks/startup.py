"""The whole `dr-pyomo` process, against importing the libraries that it stands on."""

import subprocess
import sys
import tempfile
from functools import partial

from benchmarks.harness import Table, best_of, figure

HEAVY = {"numpy", "pandas", "pyomo", "scipy"}
COMMANDS = {
    "imports": ("-c", "import pyomo.environ, pandas, scipy.sparse"),
    "refinery": ("-m", "dr_pyomo", "reconcile", "refinery"),
    "help": ("-m", "dr_pyomo", "--help"),
}


def run(quick: bool) -> list[Table]:
    repeats = 2 if quick else 7
    with tempfile.TemporaryDirectory() as folder:
        _python(folder, "-m", "dr_pyomo", "example", "refinery")
        rounds = [
            {name: best_of(1, partial(_python, folder, *args)) for name, args in COMMANDS.items()}
            for _ in range(repeats)
        ]
        log = _python(folder, "-X", "importtime", *COMMANDS["help"])
    best = {name: min(times[name] for times in rounds) for name in COMMANDS}
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in log.splitlines()}
    rows = [
        figure("Importing pyomo.environ, pandas and scipy.sparse", best["imports"], "s"),
        figure("`dr-pyomo reconcile refinery`", best["refinery"], "s"),
        figure(
            "The same, over the imports", best["refinery"] / best["imports"], "times", at_most=2
        ),
        figure("`dr-pyomo --help`", best["help"], "s"),
        figure(
            "How many of numpy, pandas, Pyomo and SciPy it imports",
            len(HEAVY & imported),
            at_most=0,
        ),
    ]
    method = f"Wall time of whole processes, run in turn, best of {repeats}."
    return [Table("Start-up", method, rows)]


def _python(folder: str, *arguments: str) -> str:
    """Run Python to success, and give its standard error."""
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise RuntimeError(f"python {' '.join(arguments)} failed:\n{done.stderr}")
    return done.stderr
