"""Which processes train together. Left alone, Lightning believes SLURM's variables even in a
batch script that started one process."""

import os

from lightning.fabric.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

# SLURM numbers its batch, external and interactive steps down from 2³².
_FIRST_SPECIAL_STEP = 2**32 - 16


class _Srun(SLURMEnvironment):
    """It serves `--ntasks` as well as `--ntasks-per-node`. Only the total must match."""

    @staticmethod
    def _validate_srun_variables() -> None:
        pass

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        if (devices := num_devices * num_nodes) != (tasks := self.world_size()):
            raise ValueError(
                f"srun started {tasks} tasks, but the trainer has {devices} device(s) in all, and "
                "each needs exactly one. Pass srun --ntasks=1, or match them with trainer=ddp, "
                "trainer.devices and trainer.num_nodes."
            )

    def world_size(self) -> int:
        return srun_tasks()


def srun_tasks() -> int:
    """How many copies of this program srun started."""
    step = os.environ.get("SLURM_STEP_ID", os.environ.get("SLURM_STEPID", ""))
    in_step = step.isdigit() and int(step) < _FIRST_SPECIAL_STEP
    if not in_step and os.environ.get("SLURM_PROCID", "0") == "0":
        return 1
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", os.environ.get("SLURM_NTASKS", 1)))


def cluster_for(num_nodes: int) -> ClusterEnvironment | None:
    """None leaves the choice to Lightning."""
    if "SLURM_NTASKS" not in os.environ or TorchElasticEnvironment.detect():
        return None
    if srun_tasks() > 1:
        return _Srun()
    if num_nodes > 1 and "MASTER_ADDR" not in os.environ:
        raise ValueError(
            f"Training on {num_nodes} nodes would wait for ever, as only one process was started. "
            "Start it with srun, with one task for each device."
        )
    return LightningEnvironment()
