# SYMSOL I, with no symmetry declared. Choose the solid by --data.solid: cone, cube, cylinder,
# icosahedron or tetrahedron.
seed_everything: 0
model:
  class_path: torch_ksd.lightning.PoseModule
  init_args:
    backbone:
      class_path: torch_ksd.networks.MLP
      init_args:
        in_features: 256  # the pixels
        out_features: 81  # the loss's out_features: 17, and twice the rank
        smooth: true
    loss:
      class_path: torch_ksd.KSDLoss
      init_args:
        family:
          class_path: torch_ksd.MixtureHead
          init_args:
            components: 512
            rank: 32
    optimizer:
      class_path: torch_ksd.networks.SOAP
      init_args:
        lr: 0.015
data:
  class_path: torch_ksd.lightning.SymsolDataModule
  init_args:
    solid: cube
    image_size: 16
    val_size: 64  # since the metrics of 512 components are slow
trainer:
  max_epochs: 17  # of 88 steps
  num_sanity_val_steps: 0
  logger:
    class_path: pytorch_lightning.loggers.CSVLogger
    init_args:
      save_dir: runs
      name: symsol
  callbacks:
    - class_path: torch_ksd.lightning.Threads
      init_args:
        count: 1  # more are faster on idle cores, but wait for each other on busy ones
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args:
        filename: best
        monitor: val_loss
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args:
        filename: last
        save_on_train_epoch_end: true
