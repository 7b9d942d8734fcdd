#!/usr/bin/env bash
# Installs the built wheel and the git URL outside the checkout, and uses each from there.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'chmod -R u+w "$scratch"; rm -rf "$scratch"' EXIT
cd "$scratch"

python -m build --outdir dist "$root" >build.log
python -m pip install --quiet --no-deps --no-compile --target wheel dist/*.whl
python -m pip install --quiet --no-deps --no-compile --target git "git+file://$root"
diff <(cd wheel && find odl_caol -type f | sort) <(cd git && find odl_caol -type f | sort)

# Root ignores permissions, so files also stand where the cache folders would go.
find wheel/odl_caol -type d -exec touch {}/__pycache__ \;
chmod -R a-w wheel
export PYTHONPATH="$scratch/wheel" XDG_CACHE_HOME="$scratch/cache"
python -c "
import numpy, odl_caol
assert odl_caol.__file__.startswith('$scratch/wheel'), odl_caol.__file__
numpy.save('image.npy', odl_caol.random_phantom(64))"
wheel/bin/odl-caol demo --size 48 --iterations 5
wheel/bin/odl-caol simulate image.npy -o scan.toml --views 20
wheel/bin/odl-caol reconstruct scan.toml -o result.tif --preset best
wheel/bin/odl-caol compare result.tif image.npy
PYTHONPATH="$scratch/git" git/bin/odl-caol --help >/dev/null
echo "the wheel works from a read-only install"
