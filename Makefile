PYTHON ?= python3
BIN := .venv/bin
# The tests mostly wait on serial lines, so more workers than cores pay off.
WORKERS ?= 4

.PHONY: demo test lint generate bench fuzz

demo: .venv/.demo
	$(BIN)/flowgw demo

test: .venv/.test
	$(BIN)/pytest -q -n $(WORKERS) --dist worksteal

lint: .venv/.test .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The files that follow from the code and the mappings. A test fails when one is stale.
generate: .venv/.test
	$(BIN)/python docs/generate_meters.py > docs/meters.md
	$(BIN)/flowgw schema site > schemas/site.schema.json
	$(BIN)/flowgw schema mapping > schemas/mapping.schema.json

bench: .venv/.test
	$(BIN)/python -m benchmarks

fuzz: .venv/.test .venv/.fuzz
	$(BIN)/python -m benchmarks.fuzz

# pip, since an attempt without the venv package leaves python behind.
$(BIN)/pip:
	$(PYTHON) -m venv .venv

# One stamp for each extra in pyproject.toml.
.venv/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q --disable-pip-version-check -c constraints.txt -e '.[$*]'
	touch $@
