"""Each private name of torch, Numba, Lightning and torchmetrics that the package relies on."""

import functools
import importlib
import inspect

import numba
import pytest
import torch
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from torch._subclasses import fake_tensor
from torch.autograd import forward_ad
from torchmetrics import MeanMetric

from torch_eirc._runtime import _torch

# The owner, the name, and the file that must change if it goes.
NAMES = [
    (lambda: torch, "_C._current_graph_task_id", "_torch.py"),
    (lambda: torch, "_C._are_functorch_transforms_active", "_torch.py"),
    (lambda: torch, "_C.DisableTorchFunctionSubclass", "_torch.py"),
    (lambda: torch, "_C._len_torch_dispatch_stack", "_torch.py"),
    (lambda: torch, "_C._is_torch_function_mode_enabled", "_torch.py"),
    (lambda: torch, "_C._get_tracing_state", "_torch.py"),
    (lambda: importlib.import_module("torch._higher_order_ops.scan"), "scan", "_torch.py"),
    (lambda: importlib.import_module("torch.utils._device"), "DeviceContext", "_torch.py"),
    (lambda: torch.ones(1), "_version", "_torch.py"),
    (lambda: torch, "_foreach_sub", "nn/state/_exact_buffer.py"),
    (lambda: torch, "_foreach_addcdiv_", "nn/state/_exact_buffer.py"),
    (lambda: forward_ad, "_current_level", "_torch.py"),
    (lambda: fake_tensor, "is_fake", "_torch.py"),
    (lambda: fake_tensor, "unset_fake_temporarily", "_torch.py"),
    (torch.nn.Module, "_forward_pre_hooks", "_torch.py"),
    (torch.nn.Module, "_forward_hooks", "_torch.py"),
    (torch.nn.Module, "_backward_pre_hooks", "_torch.py"),
    (torch.nn.Module, "_backward_hooks", "_torch.py"),
    (torch.nn.Module, "_buffers", "nn/state/_versioned.py"),
    (torch.nn.Module, "_save_to_state_dict", "nn/state/_versioned.py"),
    (torch.nn.Module, "_load_from_state_dict", "nn/state/_versioned.py"),
    (torch.nn.Module, "_version", "nn/recurrent/_lstm.py"),
    (torch.nn.Module, "_apply", "nn/models/_computer.py"),
    (lambda: JITCodeLibrary, "_finalize_final_module", "kernels/cpu/_parts.py"),
    (lambda: JITCodeLibrary, "_optimize_final_module", "kernels/cpu/_parts.py"),
    (lambda: JITCodeLibrary, "_finalized", "kernels/cpu/_parts.py"),
    (lambda: numba.njit(lambda: 0), "_cache", "kernels/cpu/_jit.py"),
    (lambda: FunctionCache, "_impl_class._locator_classes", "kernels/cpu/_cache.py"),
    (lambda: FunctionCache(test_it_exists), "_cache_file", "kernels/cpu/_cache.py"),
    (lambda: FunctionCache(test_it_exists), "_impl.locator", "kernels/cpu/_cache.py"),
    (MeanMetric, "_to_sync", "metrics/_classes.py"),
    (LightningDataModule, "_log_hyperparams", "data/_task_modules.py"),
    (Trainer, "_accelerator_connector.use_distributed_sampler", "training/_trainer.py"),
    (Trainer, "fit_loop._data_source.dataloader", "training/_trainer.py"),
    (Trainer, "fit_loop._data_source.instance", "training/_trainer.py"),
    (ModelCheckpoint, "_every_n_train_steps", "training/_trainer.py"),
    (ModelCheckpoint, "_monitor_candidates", "training/_trainer.py"),
    (ModelCheckpoint, "_save_last_checkpoint", "training/_trainer.py"),
    (ModelCheckpoint, "_save_topk_checkpoint", "training/_trainer.py"),
    (ModelCheckpoint, "_should_skip_saving_checkpoint", "training/_trainer.py"),
    (ModelCheckpoint, "_train_time_interval", "training/_trainer.py"),
]


@pytest.mark.parametrize(("owner", "name", "user"), NAMES, ids=[row[1] for row in NAMES])
def test_it_exists(owner, name, user):
    gone = object()
    found = functools.reduce(lambda at, part: getattr(at, part, gone), name.split("."), owner())
    assert found is not gone, f"{name} is gone from this version; torch_eirc/{user} needs it"


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        (torch.nn.Module._apply, "fn recurse"),
        (MeanMetric._apply, "fn exclude_state"),
        (torch.nn.Module._save_to_state_dict, "destination prefix keep_vars"),
        (
            torch.nn.Module._load_from_state_dict,
            "state_dict prefix local_metadata strict missing_keys unexpected_keys error_msgs",
        ),
    ],
)
def test_overridden_methods_take_the_same_arguments(method, arguments):
    assert list(inspect.signature(method).parameters) == ["self", *arguments.split()]


def test_a_backward_pass_is_noticed():
    seen, x = [_torch.in_backward_pass()], torch.ones(1, requires_grad=True)
    x.register_hook(lambda _: seen.append(_torch.in_backward_pass()))
    x.sum().backward()
    assert seen == [False, True]


def test_transforms_are_noticed():
    seen = [_torch.under_transform()]
    torch.func.vmap(lambda x: seen.append(_torch.under_transform()) or x)(torch.ones(2))
    with forward_ad.dual_level():
        seen.append(_torch.under_transform())
    assert seen == [False, True, True]


def test_fake_tensors_are_noticed_and_leave_seeds_real():
    torch.manual_seed(3)
    expected = _torch.seed_from_torch()
    torch.manual_seed(3)
    with fake_tensor.FakeTensorMode():
        assert not _torch.has_values(torch.ones(1))
        assert _torch.seed_from_torch() == expected
    assert _torch.has_values(torch.ones(1))
