PYTHON ?= python3

.PHONY: demo test check clean

demo: .venv-demo/installed
	.venv-demo/bin/apserver demo

test: .venv-test/installed
	.venv-test/bin/pytest

check: .venv-test/installed
	.venv-test/bin/ruff format --check .
	.venv-test/bin/ruff check .
	.venv-test/bin/mypy
	.venv-test/bin/pytest

# Each environment is named after the extra that it holds.
.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install --quiet --editable ".[$*]"
	touch $@

clean:
	rm -rf .venv-demo .venv-test build dist *.egg-info
