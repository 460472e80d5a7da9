"""Compiles the kernel when a wheel is built. `python hatch_build.py` does so for a checkout, after a change."""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

KERNEL = Path(__file__).parent / "magistan" / "kernel"
SUFFIX = ".dll" if sys.platform == "win32" else ".so"
# The kernel needs NaN and infinity to behave, so nothing here may relax IEEE arithmetic further.
FLAGS = "-std=c++17 -O2 -fno-exceptions -fno-rtti -fno-math-errno -ffp-contract=fast -fvisibility=hidden -shared -fPIC"
VARIANTS = {"portable": [], "avx2": ["-mavx2", "-mfma"]}
ZIG = "ziglang>=0.14,<0.18"
# What the kernel asks of a compiler beyond the standard.
PROBE = """#include <math.h>
typedef double Reals __attribute__((vector_size(16)));
Reals larger(Reals a, Reals b) { if constexpr (true) return a > b ? a : b; }
"""


def _command(compiler, source, target, flags=()):
    return [*compiler, *FLAGS.split(), *flags, str(source), "-o", str(target), "-lm"]


@cache
def system_compiler():
    """The first that works, or None. A C compiler's driver comes first, since it links no C++ library."""
    named = [shlex.split(os.environ[name]) for name in ("CXX", "CC") if os.environ.get(name)]
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "probe.cpp")
        source.write_text(PROBE)
        for compiler in [*named, ["cc"], ["gcc"], ["clang"], ["c++"]]:
            command = _command(compiler, source, source.with_suffix(SUFFIX))
            if shutil.which(compiler[0]) and not subprocess.run(command, capture_output=True).returncode:
                return compiler
    return None


def compile_kernel(folder=KERNEL, flags=()):
    """The libraries, one for each instruction set that this kind of processor may have."""
    compiler = system_compiler() or [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline", "-s"]
    names = list(VARIANTS) if platform.machine().lower() in ("x86_64", "amd64") else ["portable"]

    def compile_variant(name):
        # A process that has the old library loaded keeps it, as long as that file is not written to.
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            built = Path(scratch, f"kernel_{name}{SUFFIX}")
            source = KERNEL / "source" / "kernel.cpp"
            subprocess.run(_command(compiler, source, built, [*VARIANTS[name], *flags]), check=True)
            return built.replace(Path(folder, built.name))

    with ThreadPoolExecutor() as pool:
        return list(pool.map(compile_variant, names))


def get_build_hook():
    from hatchling.builders.hooks.plugin.interface import BuildHookInterface

    class KernelHook(BuildHookInterface):
        def dependencies(self):
            return [] if system_compiler() else [ZIG]

        def initialize(self, version, build_data):
            # The libraries stay in the checkout too, whose tests import the package from there.
            build_data["artifacts"] += [
                f"/{path.relative_to(KERNEL.parents[1]).as_posix()}" for path in compile_kernel()
            ]
            build_data["pure_python"] = False
            # They do not link to Python, so one wheel serves every version of it.
            build_data["tag"] = "py3-none-" + _platform_tag()

    return KernelHook


def _platform_tag():
    tag = sysconfig.get_platform()
    if sys.platform == "darwin":  # Python may be built for two architectures, and the kernel is built for one
        version = os.environ.get("MACOSX_DEPLOYMENT_TARGET") or platform.mac_ver()[0]
        tag = f"macosx-{version.split('.')[0]}.0-{platform.machine()}"
    return tag.replace("-", "_").replace(".", "_")


if __name__ == "__main__":
    compile_kernel(Path(sys.argv[1]) if sys.argv[1:] else KERNEL, sys.argv[2:])
