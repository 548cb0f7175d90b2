# Shared by the CI scripts: a scratch folder, and a check of one installable artefact.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
root=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# Installs $2, with no extras, under the Python $1 and imports it. Then runs the README's
# use, which needs Matplotlib for its picture.
try_install() {
  local place
  place=$(mktemp -d -p "$scratch")
  "$1" -m venv "$place/env"
  "$place/env/bin/pip" install --quiet "$2"
  (cd "$place" && env/bin/python -c "import sktkaczmarz.model_selection, sktkaczmarz.plot")
  "$place/env/bin/pip" install --quiet matplotlib
  awk '/^```/ { inside = ($0 == "```python"); next } inside' "$root/README.md" >"$place/use.py"
  (cd "$place" && env/bin/python -W error::UserWarning use.py)
  test -f "$place"/env/lib/python*/site-packages/sktkaczmarz/py.typed
}

# Prints the oldest allowed version of each dependency, as constraints for pip.
lowest_versions() {
  grep -oE '"[a-z-]+(\[[a-z,]+\])?>=[0-9.]+"' pyproject.toml | tr -d '"' |
    sed -E '/hatchling/d; s/\[.*\]//; s/>=/==/'
}
