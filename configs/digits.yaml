# torch-cmawm run configs/digits.yaml
search: {monitor: val_loss, mode: min, trials: 40, seed: 0, pruner: auto}
model:
  class_path: nas_examples.digits.Net
  init_args:
    lr: {float: [1e-3, 1e-1], log: true}
    blocks:
      repeat: {op: {choice: [conv3, conv5, separable]}, width: {int: [8, 48], step: 8}}
      times: [1, 4]
    optimizer: {switch: {sgd: {momentum: {float: [0.5, 0.95]}}, adam: {}}}
data:
  class_path: nas_examples.digits.Data
  init_args:
    batch_size: {ordinal: [32, 64, 128]}
trainer: {max_epochs: 10}
