"""A Lightning module that samples."""

import lightning
from torch.utils.data import DataLoader, DistributedSampler

import torch_srnl as srnl
from tests.frameworks.test_loops import batches, make_sampler
from tests.support import flat, regression


class Task(lightning.LightningModule):
    def __init__(self, directory, cyclical):
        super().__init__()
        self.model, self.directory = regression()[0], directory
        self.cyclical = cyclical

    def configure_optimizers(self):
        sampler = make_sampler(self.model)
        if not self.cyclical:
            return sampler
        schedule = srnl.CyclicalSchedule(sampler, 4, peak=2.0, draws=1)
        return [sampler], [{"scheduler": schedule, "interval": "step"}]

    def train_dataloader(self):
        """The ranks share each batch of four rows."""
        rows, ranks = batches().dataset, self.trainer.world_size
        share = DistributedSampler(rows, ranks, self.global_rank, shuffle=False)
        return DataLoader(rows, batch_size=4 // ranks, sampler=share)

    def on_train_start(self):
        when = self.lr_schedulers().is_draw_due if self.cyclical else None
        self.collector = srnl.SampleCollector(
            self.model, self.optimizers(), directory=self.directory, when=when
        )

    def on_train_end(self):
        self.collector.close()

    def training_step(self, batch, _):
        return (self.model(batch[0]) - batch[1]).square().mean()


def fit(folder, epochs, checkpoint=None, cyclical=False, **options):
    trainer = lightning.Trainer(
        max_epochs=epochs,
        accelerator="cpu",
        default_root_dir=folder,
        callbacks=[lightning.pytorch.callbacks.ModelCheckpoint(folder, save_last=True)],
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )
    trainer.fit(task := Task(folder / "samples", cyclical), ckpt_path=checkpoint)
    return flat(task.model)
