"""Compile every Triton kernel for GPUs that need not be present, and report what each one uses.

    python scripts/compile_kernels.py --target sm_80 gfx942 --neurons 512 4096

The kernels get their arguments from the library's own launches, so this is the code that a GPU
would be given. To try another Triton, install it with `pip install --no-deps --target FOLDER` and
put that folder on PYTHONPATH.
"""

import argparse
import contextlib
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
from torch_eirc.kernels.gpu.recurrent import _kernels as block_kernels
from torch_eirc.kernels.gpu.recurrent import _row_kernels
from torch_eirc.kernels.gpu.recurrent._self_test import self_test_error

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


def compiled_by(target, modules, call):
    """The name and the binaries of each kernel in `modules`, as `call` would launch them."""
    triton.runtime.driver.set_active(AbsentDriver(target))
    kernels = {}
    with contextlib.ExitStack() as patches:
        for module in modules:
            own = {
                name: CompileOnly(kernel)
                for name, kernel in vars(module).items()
                if isinstance(kernel, triton.JITFunction) and not name.startswith("_")
                if kernel.fn.__module__ == module.__name__
            }
            patches.enter_context(mock.patch.multiple(module, **own))
            kernels |= own
        call()
    return [(name, list(kernel.binaries.values())) for name, kernel in kernels.items()]


def compile_layer(target, variant):
    def call():
        for loop in LOOPS:
            for network, arguments in self_test_calls(_fused, loop, variant, torch.device("cpu")):
                getattr(_fused, loop)(network, *arguments)

    for name, binaries in compiled_by(target, [_kernels], call):
        if name == "project_rows" and variant.dtype == torch.float64:
            continue  # torch takes that product
        if len(binaries) != 1:
            raise SystemExit(f"{name}: expected one binary, got {len(binaries)}")
        yield name, *binaries


def compile_block(target, dtype):
    """The recurrent block's kernels, which serve any width."""

    def call():
        for shunted in (True, False):
            self_test_error(shunted, dtype, torch.device("cpu"))

    found = compiled_by(target, [block_kernels, _row_kernels], call)
    return [(name, binary) for name, binaries in found for binary in binaries]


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
    for target, dtype, block in itertools.product(
        options.target, options.dtype, [*options.neurons, "any"]
    ):
        if block == "any":
            binaries = compile_block(TARGETS[target], getattr(torch, dtype))
        else:
            binaries = compile_layer(TARGETS[target], Variant(getattr(torch, dtype), block))
        for name, binary in binaries:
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
    parser.add_argument("--neurons", nargs="*", type=int, choices=BLOCKS, default=BLOCKS)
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
            print("".join(f"{title:<24}" for title in row).rstrip())
        print("".join(f"{value:<24}" for value in row.values()).rstrip(), flush=True)


if __name__ == "__main__":
    main()
