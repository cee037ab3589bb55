PYTHON ?= python3
PYTEST = pytest -n 2 --dist loadfile
BACKEND_TESTS = tests/networks --ignore tests/networks/test_calibration.py
PLUGIN = clients/apserver_clients/lammps/plugin

# pip compiles nothing here, so Python must keep what it compiles, or every process starts slowly.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-long test-networks test-gpu lint docs check container-test cluster-test soak clean

demo: .venv-demo/installed
	.venv-demo/bin/apserver demo

test: .venv-test/installed
	.venv-test/bin/$(PYTEST) -m "not slow and not long and not networks"

test-slow: .venv-test/installed
	.venv-test/bin/$(PYTEST) --no-loadscope-reorder -m "slow and not long and not networks"

test-long: .venv-test/installed
	.venv-test/bin/$(PYTEST) -m long

# A library that the variable names must be there. Once SevenNet is imported, metatomic can load a
# model but not build one, so each has a process of its own.
test-networks: .venv-test-networks/installed .venv-test-mace/installed
	APSERVER_TEST_NETWORKS="custom sevennet" .venv-test-networks/bin/$(PYTEST) -m networks tests/networks tests/released
	APSERVER_TEST_NETWORKS="metatomic pet" .venv-test-networks/bin/pytest $(BACKEND_TESTS)
	APSERVER_TEST_NETWORKS=mace .venv-test-mace/bin/pytest $(BACKEND_TESTS)

# It needs a GPU and a build of PyTorch for it. The screw's folders are left in build/gpu.
test-gpu: .venv-test-networks/installed
	.venv-test-networks/bin/pytest tests/networks/check_gpu.py
	rm -rf build/gpu && mkdir -p build/gpu
	cd build/gpu && PATH="$(CURDIR)/.venv-test-networks/bin:$$PATH" bash $(CURDIR)/examples/network/run.sh --device cuda

lint: .venv-test/installed
	.venv-test/bin/ruff format --check .
	.venv-test/bin/ruff check .
	.venv-test/bin/clang-format --dry-run --Werror $(PLUGIN)/*.h $(PLUGIN)/*.cpp
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports

docs: .venv-test/installed
	.venv-test/bin/zensical build --clean --strict

check: lint docs test test-slow test-long test-networks

# The rest take minutes. This one needs root, buildah and debootstrap.
container-test: .venv-test/installed
	.venv-test/bin/pytest docker/test_container.py

# It needs root, micromamba, and Debian's openmpi-bin and iproute2.
cluster-test: .venv-test/installed
	.venv-test/bin/pytest tests/cluster/check_cluster.py

soak: .venv-test/installed
	.venv-test/bin/python benchmarks/soak.py

# Each environment is named after the extra that it holds.
.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install --quiet --no-compile --editable ".[$*]"
	touch $@

clean:
	rm -rf .venv-* build dist site *.egg-info
