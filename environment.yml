# conda env create -f environment.yml, from this folder
name: bayes-psem
channels: [conda-forge]
dependencies:
  - python>=3.11,<3.14
  - arviz>=0.23,<2
  - charset-normalizer>=3
  - h5netcdf>=1.3
  - h5py>=3.11
  - joblib>=1.4
  - matplotlib-base>=3.8
  - networkx>=3.3
  - numba>=0.62
  - numpy>=2
  - nutpie>=0.16.8,<0.17
  - pandas>=2.2
  - pyarrow>=15
  - pymc>=5.28,<7
  - python-calamine>=0.3
  - qdldl-python>=0.1.7
  - rich>=13
  - scipy>=1.13
  - threadpoolctl>=3
  - pip
  - pip: ["."]
