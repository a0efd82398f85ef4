"""`python -m host_cuda ARGUMENTS` is `ozgemm ARGUMENTS` with two modelled GPUs.

SIGUSR1 poisons the context, as an illegal address in a kernel would.
"""

import signal
import sys

from host_cuda import install
from ozgemm.cli.main import main

if model := install():
    signal.signal(signal.SIGUSR1, lambda *_: setattr(model, "poison", 700))
sys.exit(main())
