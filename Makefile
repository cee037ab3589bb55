PYTHON ?= python3
PYTEST = .venv-test/bin/pytest -n 2 --dist loadfile
PLUGIN = clients/apserver_clients/lammps/plugin

.PHONY: demo test test-slow lint check container-test soak clean

demo: .venv-demo/installed
	.venv-demo/bin/apserver demo

test: .venv-test/installed
	$(PYTEST) -m "not slow"

test-slow: .venv-test/installed
	$(PYTEST) -m slow

lint: .venv-test/installed
	.venv-test/bin/ruff format --check .
	.venv-test/bin/ruff check .
	.venv-test/bin/clang-format --dry-run --Werror $(PLUGIN)/*.h $(PLUGIN)/*.cpp
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports

check: lint test test-slow

# These two take minutes, and the first needs root, buildah and debootstrap.
container-test: .venv-test/installed
	.venv-test/bin/pytest docker/test_container.py

soak: .venv-test/installed
	.venv-test/bin/python benchmarks/soak.py

# Each environment is named after the extra that it holds.
.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install --quiet --editable ".[$*]"
	touch $@

clean:
	rm -rf .venv-demo .venv-test build dist *.egg-info
