import os
from pathlib import Path

import hypothesis
import threadpoolctl

import whdg_fenicsx  # noqa: F401  (before the tests' own imports of DOLFINx)

# The meshes are small, so optimising the generated code would cost more time than it saves.
os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).parent / "config")
# Two workers fill the cores, so further threads would only spin. So would ranks that wait.
threadpoolctl.threadpool_limits(1)
os.environ |= {"OMP_NUM_THREADS": "1", "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}
os.environ["MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT"] = "100"

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")
