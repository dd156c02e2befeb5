"""A Lightning model that trains in a moment, and whose validation scores are scripted."""

import lightning.pytorch as L
import torch
from torch.utils.data import DataLoader

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


class Behaviour:
    """`clock` counts the epochs trained. The score is `offset` plus that entry of `curve`."""

    def __init__(self, offset: float = 0.0, curve: tuple[float, ...] = (3.0, 1.0, 2.0)):
        super().__init__()
        self.offset, self.curve = offset, curve
        self.layer = torch.nn.Linear(1, 1)
        self.register_buffer("clock", torch.tensor(0))

    def training_step(self, batch, index):
        return self.layer(batch).square().mean()

    def on_train_epoch_start(self):
        self.clock += 1

    def validation_step(self, batch, index):
        self.log("score", self.score(), sync_dist=True)

    def score(self):
        return -99.0 if self.trainer.sanity_checking else self.offset + self.curve[self.clock - 1]

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)

    def train_dataloader(self):
        return DataLoader(torch.ones(4, 1), batch_size=2)

    def val_dataloader(self):
        return DataLoader(torch.ones(2, 1), batch_size=2)


class Net(Behaviour, L.LightningModule):
    pass


def build(params):
    return Net(**params)


class Sized(Net):
    def __init__(self, width):
        super().__init__()
        self.extra = torch.nn.Linear(1, width, bias=False)

    def on_validation_epoch_end(self):
        self.log("size", float(len(self.extra.weight)))
