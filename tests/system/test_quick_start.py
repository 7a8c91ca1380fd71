"""Kernels work after the short start of `recon` and `<execute>`, whether they come from the cache or are compiled."""

import os
import subprocess
import sys

START = "from pipelines.quick_start import *; trim_start(); load_kernels_without_compiler()\n"
KERNELS = """
import numba, numpy as np

@numba.njit(cache=True)
def squares(count):
    return np.arange(count) ** 2

@numba.njit(cache=True)
def total(values):
    return values.sum()
"""


def run(code, **options):
    return subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def test_a_cached_kernel_needs_no_compiler_and_a_new_one_still_gets_it(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    load = f"import sys; sys.path.append({str(tmp_path)!r}); from kernels import *; values = squares(4)\n"
    run(load, env=environment)
    show = "print('numba.np.arraymath' in sys.modules, total(values))"
    assert run(START.replace("compiler()", "compiler('kernels')") + load + show, env=environment) == "False 14\n"
    assert run(START + load + show, env=environment) == "True 14\n"  # Someone else's kernels are left alone.


def test_every_kernel_of_ours_runs_from_the_cache():
    warm_up = "from pipelines.online.warmup import warm_up; print(warm_up())"
    assert run(warm_up).strip() == run(START + warm_up).strip() == "True"
