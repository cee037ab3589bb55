PYTHON ?= python3

.PHONY: demo test check container-test soak clean

demo: .venv-demo/installed
	.venv-demo/bin/apserver demo

test: .venv-test/installed
	.venv-test/bin/pytest -n 2 --dist loadfile -m "not slow"

check: .venv-test/installed
	.venv-test/bin/ruff format --check .
	.venv-test/bin/ruff check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports
	.venv-test/bin/pytest -n 2 --dist loadfile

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
