"""The optimizers among torch's and Lightning's machinery."""

import lightning.pytorch as L
import pytest
import torch
from torch.utils.data import DataLoader

from tests.problems import both, drive, loss, mixed
from tests.tiny import QUIET


@both
def test_autocast_changes_nothing(kind):
    plain, mixed_precision = (kind(mixed(), seed=0, dtype=torch.float32) for _ in range(2))
    expected = drive(plain, loss, 40)
    with torch.autocast("cpu"):
        assert torch.equal(drive(mixed_precision, loss, 40), expected)
        plain.ask()
        mixed_precision.load_state_dict(plain.state_dict())


@both
@pytest.mark.parametrize("how", ["step", "ask and tell"])
def test_behind_lightnings_wrapper_the_checkpoint_holds_the_progress(kind, how):
    class Net(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.automatic_optimization, self.w = False, torch.nn.Parameter(torch.full((2,), 3.0))

        def training_step(self, batch):
            if how == "step":
                self.optimizers().step(lambda: self.w.square().sum())
            else:
                self.optimizers().tell(self.optimizers().ask().square().sum(-1))

        def configure_optimizers(self):
            return kind(self.parameters(), seed=0)

    (trainer := L.Trainer(max_epochs=1, **QUIET)).fit(Net(), DataLoader(torch.ones(60, 1)))
    trainer.save_checkpoint("a.ckpt")
    (resumed := Net().configure_optimizers()).load_state_dict(
        torch.load("a.ckpt")["optimizer_states"][0]
    )
    assert resumed.best_value < 0.1


@both
def test_hooks_are_called_and_may_replace_the_state(kind):
    optimizer, calls = kind([torch.zeros(2)]), []
    optimizer.register_step_post_hook(lambda *_: calls.append("step"))
    optimizer.register_state_dict_pre_hook(lambda _: calls.append("save"))
    optimizer.register_state_dict_post_hook(lambda _, saved: {"wrapped": saved})
    optimizer.register_load_state_dict_pre_hook(lambda _, saved: saved["wrapped"])
    optimizer.register_load_state_dict_post_hook(lambda _: calls.append("loaded"))
    optimizer.step(lambda: 1.0)
    optimizer.load_state_dict(saved := optimizer.state_dict())
    assert calls == ["step", "save", "loaded"] and list(saved) == ["wrapped"]


@both
def test_a_reason_to_stop_stays_and_is_saved(kind):
    optimizer, values = kind([torch.zeros(2)], seed=0), iter(range(0, -(10**6), -1))
    while optimizer.stop_reason() is None:
        drive(optimizer, lambda x: torch.zeros(len(x)), 10)
    reason = optimizer.stop_reason()
    drive(optimizer, lambda x: x.sum(-1) * 1e-9 + next(values), 100)
    (resumed := kind([torch.zeros(2)])).load_state_dict(optimizer.state_dict())
    assert optimizer.stop_reason() == resumed.stop_reason() == reason
