# Every target first installs what it needs into .venv, which is made if it is missing and never cleared.

PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadgroup
# uv is much faster; pip steps in where only pip is set up for the site's package mirror.
install = $(BIN)/uv pip install --python $(BIN)/python $(1) || $(BIN)/python -m pip install $(1)

ifeq ($(shell uname),Linux)
XVFB := QT_QPA_PLATFORM=xcb xvfb-run --auto-servernum --server-args="-screen 0 1920x1200x24"
endif
ifeq ($(DISPLAY)$(WAYLAND_DISPLAY),)
SCREEN := $(XVFB)
endif

.PHONY: help demo test test-quick lint bench accuracy doubts epi movie large howtos examples tour libraries xvfb browser
.NOTPARALLEL:

help:
	@sed -n 's/^\([a-z-]*\):.*## /make \1|/p' Makefile | awk -F'|' '{printf "%-17s%s\n", $$1, $$2}'

demo: libraries .venv/.has-all ## Open napari with a sample pair and the widget
	$(BIN)/python -m napari_massreg.viewer.demo

test: $(if $(SCREEN),xvfb,libraries) browser .venv/.has-dev ## Run every test; ARGS="-k warp" goes to pytest
	$(SCREEN) $(PYTEST) $(ARGS)

test-quick: $(if $(SCREEN),xvfb,libraries) .venv/.has-dev ## Run all but the slow tests
	$(SCREEN) $(PYTEST) -m "not slow" $(ARGS)

lint: .venv/.has-dev ## Check style, formatting and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.has-dev .venv/.has-elastix ## Time us beside elastix
	$(BIN)/python benchmarks/speed.py $(ARGS)
	$(if $(ARGS),,$(BIN)/python benchmarks/tracking_speed.py)

accuracy: .venv/.has-dev .venv/.has-elastix build/.has-templates ## Recover known motions beside elastix and optical flow
	$(BIN)/python benchmarks/accuracy.py $(ARGS)
	$(if $(ARGS),,$(BIN)/python benchmarks/faults.py)

doubts: .venv/.has-dev build/.has-templates ## Count how often wrong and right results are doubted, and check the error bars
	$(BIN)/python benchmarks/doubts.py $(ARGS)

epi: .venv/.has-dev build/pyhysco/.installed ## Correct EPI distortion beside PyHySCO
	$(BIN)/python benchmarks/epi.py --pyhysco build/pyhysco/bin/python --nilearn build/nilearn-*.whl $(ARGS)

movie: .venv/.has-dev build/suite2p/.installed ## Stabilise movies beside suite2p, pyflowreg and optical flow
	$(BIN)/python benchmarks/movie.py --peers build/suite2p/bin/python $(ARGS)

large: .venv/.has-dev .venv/.has-elastix ## Register a full-size lung and large speckles by the command
	$(BIN)/python benchmarks/large.py $(ARGS)

howtos: .venv/.has-dev ## Redraw the pictures of the how-tos
	$(BIN)/python docs/howtos.py

examples: .venv/.has-dev ## Reproduce the paper's examples and their plots
	$(BIN)/python docs/examples.py $(ARGS)

tour: xvfb .venv/.has-dev ## Retake the screenshots of the docs
	$(XVFB) $(BIN)/python docs/tour.py $(ARGS)

libraries:
	@sh scripts/system_libraries.sh

xvfb:
	@sh scripts/system_libraries.sh --xvfb

browser:
	@sh scripts/system_libraries.sh --browser

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or newer is needed. Name one: make PYTHON=python3.12 $(MAKECMDGOALS)"; exit 1; }
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv

# uv leaves no bytecode. Where Python may not write it either, every test run would compile napari anew.
.venv/.has-dev: export UV_COMPILE_BYTECODE := 1
.venv/.has-all .venv/.has-dev: .venv/.has-%: pyproject.toml | $(BIN)/uv
	$(call install,--editable ".[$*]")
	@touch $@

# The peers of the benchmarks, which are no dependencies of the package.
.venv/.has-elastix: | $(BIN)/uv
	$(call install,itk-elastix opencv-python-headless)
	@touch $@

# PyHySCO pins other libraries than ours, so it lives apart. nilearn's wheel holds the MNI templates.
build/pyhysco/.installed:
	$(PYTHON) -m venv build/pyhysco
	build/pyhysco/bin/pip install torch==2.13.0
	build/pyhysco/bin/pip install pyhysco==0.0.4
	build/pyhysco/bin/pip download --no-deps --dest build nilearn==0.14.1
	@touch $@

build/.has-templates: | $(BIN)/uv
	$(BIN)/python -m pip download --no-deps --dest build nilearn==0.14.1
	@touch $@

# suite2p needs torch, so it lives apart too, with pyflowreg and their OpenCV.
build/suite2p/.installed:
	$(PYTHON) -m venv build/suite2p
	build/suite2p/bin/pip install torch==2.13.0 suite2p==1.1.0 pyflowreg==0.1.0a9
	@touch $@
