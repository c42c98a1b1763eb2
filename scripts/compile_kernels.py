"""Compile every Triton kernel for GPUs that need not be present, and report what each one uses.

    python scripts/compile_kernels.py --target sm_80 gfx942 --neurons 512 4096

The kernels get their arguments from the library's own launches, so this is the code that a GPU
would be given. To try another Triton, install it with `pip install --no-deps --target FOLDER` and
put that folder on PYTHONPATH.
"""

import argparse
import itertools
import json
import re
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from torch_eirc.kernels.gpu import _fused, _kernels
from torch_eirc.kernels.gpu._launch import LARGEST_BLOCK, Variant
from torch_eirc.kernels.gpu._self_test import self_test_calls

TARGETS = {
    "sm_75": GPUTarget("cuda", 75, 32),
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
BLOCKS = [2**power for power in range(7, LARGEST_BLOCK.bit_length())]
LOOPS = ["run", "backward", "adapt", "forecast"]


class AbsentDriver:
    """Answers the three questions that Triton asks before it compiles."""

    def __init__(self, target):
        self.target = target

    def get_current_device(self):
        return self.target  # Triton keeps compiled kernels by device

    def get_current_stream(self, device):
        return None

    def get_current_target(self):
        return self.target


class CompileOnly:
    """Stands in for a kernel, and compiles it where it would have been launched."""

    def __init__(self, kernel):
        self.kernel, self.binaries = kernel, {}

    def __getitem__(self, grid):
        def compile_it(*arguments, **options):
            binary = self.kernel.run(*arguments, grid=grid, warmup=True, **options)
            self.binaries[binary.hash] = binary

        return compile_it


def compile_all(target, variant):
    """Each kernel's name and binary."""
    triton.runtime.driver.set_active(AbsentDriver(target))
    kernels = {
        name: CompileOnly(kernel)
        for name, kernel in vars(_kernels).items()
        if isinstance(kernel, triton.JITFunction) and kernel.fn.__module__ == _kernels.__name__
    }
    with mock.patch.multiple(_kernels, **kernels):
        for loop in LOOPS:
            for network, arguments in self_test_calls(_fused, loop, variant, torch.device("cpu")):
                getattr(_fused, loop)(network, *arguments)
    for name, kernel in kernels.items():
        if len(kernel.binaries) != 1:
            raise SystemExit(f"{name}: expected one binary, got {len(kernel.binaries)}")
        yield name, *kernel.binaries.values()


def registers_and_spills(binary):
    """Registers for each thread, and the bytes of each thread's stack, where spills go."""
    if "amdgcn" in binary.asm:
        text = binary.asm["amdgcn"]
        patterns = r"\.vgpr_count:\s+(\d+)", r"\.private_segment_fixed_size:\s+(\d+)"
    else:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "kernel.cubin")
            path.write_bytes(binary.asm["cubin"])
            command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", path]
            text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        patterns = r"REG:(\d+)", r"STACK:(\d+)"
    return [int(re.search(pattern, text)[1]) for pattern in patterns]


def measurements(options):
    for target, dtype, block in itertools.product(options.target, options.dtype, options.neurons):
        for name, binary in compile_all(TARGETS[target], Variant(getattr(torch, dtype), block)):
            registers, spilled = registers_and_spills(binary)
            yield {
                "kernel": name,
                "target": target,
                "dtype": dtype,
                "neurons": block,
                "registers": registers,
                "spilled_bytes": spilled,
                "shared_bytes": binary.metadata.shared,
            }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    dtypes = ["float32", "float64"]
    parser.add_argument("--target", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--dtype", nargs="+", choices=dtypes, default=dtypes)
    parser.add_argument("--neurons", nargs="+", type=int, choices=BLOCKS, default=BLOCKS)
    parser.add_argument("--json", action="store_true", help="print one JSON object to a line")
    options = parser.parse_args()
    if triton.knobs.runtime.interpret:
        parser.error("unset TRITON_INTERPRET: the interpreter compiles nothing")

    for number, row in enumerate(measurements(options)):
        if options.json:
            print(json.dumps(row), flush=True)
            continue
        if number == 0:
            print(f"Triton {triton.__version__}")
            print("".join(f"{title:<15}" for title in row).rstrip())
        print("".join(f"{value:<15}" for value in row.values()).rstrip(), flush=True)


if __name__ == "__main__":
    main()
