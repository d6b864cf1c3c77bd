# A config of format version 1, on simulated data. See ../test_format.py.
format_version: 1
data: {path: data.csv, missing: error}
variables: {path: places.csv, group: side, coordinates: {x: x, y: y}}
networks:
  near: {coordinates: {x: x, y: y}, transform: log1p}
glasso: {criterion: bic, search: grid, evaluations: 12}
comparison: {cv: 2}
permutation_test: {permutations: 2}
spike_slab: {sampler: gibbs, warmup: 20, draws: 20, prior: {g0: 0.05}, threshold: 0.5}
output: stored
seed: 0
device: cpu
