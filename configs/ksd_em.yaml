# Fit generated rotations. For your own: --data torch_ksd.lightning.PointsDataModule --data.points FILE
model:
  class_path: torch_ksd.lightning.KSDEMModule
  init_args:
    family: torch_ksd.MatrixFisher
    components: 2
data:
  class_path: torch_ksd.lightning.RotationClustersDataModule
  init_args:
    concentrations: [5.0, 10.0]
    shares: [0.3, 0.7]
seed_everything: 0
trainer:
  max_epochs: 50
  log_every_n_steps: 1
  logger:
    class_path: pytorch_lightning.loggers.CSVLogger
    init_args:
      save_dir: runs
      name: ksd_em
  callbacks:
    - class_path: torch_ksd.lightning.Threads
      init_args:
        count: 1  # more are faster on idle cores, but wait for each other on busy ones
    - class_path: pytorch_lightning.callbacks.EarlyStopping
      init_args:
        monitor: val_ksd
        patience: 10
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args:
        filename: last
