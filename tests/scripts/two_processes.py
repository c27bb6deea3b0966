"""Run a script as two `jax.distributed` processes, inside fresh network and host namespaces."""

import fcntl
import socket
import struct
import subprocess
import sys

SET_INTERFACE_FLAGS, UP = 0x8914, 1

assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))] == []
with socket.socket() as handle:
    fcntl.ioctl(handle, SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", UP))
socket.sethostname("localhost")

command = [sys.executable, sys.argv[1], "127.0.0.1:12355", "2"]
processes = [subprocess.Popen([*command, str(index)]) for index in range(2)]
try:
    sys.exit(any(process.wait(timeout=180) for process in processes))
finally:
    for process in processes:
        process.kill()
