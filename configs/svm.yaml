# Without Lightning: torch-cmawm run configs/svm.yaml
search: {mode: max, trials: 40, seed: 0}
objective: nas_examples.svm.objective
space:
  C: {float: [1e-2, 1e3], log: true}
  kernel:
    switch:
      rbf: {gamma: {float: [1e-5, 1e-1], log: true}}
      poly: {degree: {int: [2, 5]}}
      linear: {}
