# Shaded pictures of a cube, with one of its 24 equivalent poses each and no symmetry declared.
seed_everything: 0
model:
  class_path: torch_ksd.lightning.PoseModule
  init_args:
    backbone:
      class_path: torch_ksd.networks.ConvNet
      init_args:
        size: 24
        out_features: 2193  # the loss's out_features: 17 times (components + 1)
    loss:
      class_path: torch_ksd.KSDLoss
      init_args:
        family:
          class_path: torch_ksd.MixtureHead
          init_args:
            components: 128
    learning_rate: 0.002
data:
  class_path: torch_ksd.lightning.SolidsDataModule
  init_args:
    solids: cube
trainer:
  max_epochs: 12
  logger:
    class_path: pytorch_lightning.loggers.CSVLogger
    init_args:
      save_dir: runs
      name: solids
  callbacks:
    - class_path: torch_ksd.lightning.Threads
      init_args:
        count: 1  # more are faster on idle cores, but wait for each other on busy ones
    - class_path: torch_ksd.lightning.CalibrationFit
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args:
        filename: best
        monitor: val_loss
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args:
        filename: last
        save_on_train_epoch_end: true
