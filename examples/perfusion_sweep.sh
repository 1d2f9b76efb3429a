#!/bin/sh
# Which controller copes better when the cells grow up to 20% faster or slower than its model says?
# Arguments go on to the sweep: try --rank iae.Glc, --samples 50 or --scheduler ADDRESS.
exec fermloop sweep "$(dirname "$0")/perfusion_sweep.toml" \
    --vary supervisor.active=cascade,nmpc \
    --vary plant.mismatch.mu_max=+-20% \
    "$@"
