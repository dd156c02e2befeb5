# torch-cmawm run configs/mnist1d.yaml
search: {monitor: val_acc, mode: max, trials: 60, seed: 0, pruner: auto}
model:
  class_path: nas_examples.mnist1d.Net
  init_args:
    lr: {float: [1e-3, 1e-1], log: true}
    head: {choice: [flatten, max, average]}
    blocks:
      repeat:
        kernel: {ordinal: [1, 3, 5, 7]}
        width: {int: [8, 48], step: 8}
        pool: {choice: [none, max, average]}
        skip: {choice: [false, true]}
      times: [1, 4]
data:
  class_path: nas_examples.mnist1d.Data
trainer: {max_epochs: 6}
