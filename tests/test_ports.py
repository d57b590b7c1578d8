import socket
import subprocess
import sys

from tests.ports import ephemeral_ports, free_port
from tests.support import ROOT


def test_a_free_port_can_be_listened_on_again_and_again_and_is_given_to_nobody_else():
    ports = [free_port() for _ in range(20)]
    assert len(set(ports)) == 20 and not any(port in ephemeral_ports() for port in ports)
    for port in ports * 2:
        socket.create_server(("127.0.0.1", port)).close()
    rival = f"from tests.ports import reserve; print(sum(map(reserve, {ports})))"
    assert subprocess.check_output([sys.executable, "-c", rival], cwd=ROOT, text=True) == "0\n"
