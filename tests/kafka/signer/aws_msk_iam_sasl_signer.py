"""Stands in for AWS's signer, which would look for credentials on the network.

It gives the unsigned tokens that the local broker takes. SIGNER_CALLS names a file that gets each call's
region, and SIGNER_FAULT a way to fail.
"""

import base64
import json
import os
import time
from pathlib import Path

FAULT = os.environ.get("SIGNER_FAULT")
if FAULT == "not installed":
    raise ImportError


def _encode(fields):
    return base64.urlsafe_b64encode(json.dumps(fields).encode()).decode().rstrip("=")


class MSKAuthTokenProvider:
    @staticmethod
    def generate_auth_token(region):
        if FAULT == "no credentials":
            raise AttributeError("'NoneType' object has no attribute 'access_key'")
        with Path(os.environ["SIGNER_CALLS"]).open("a") as calls:
            print(region, file=calls)
        now = time.time()
        claims = {"sub": "admin", "exp": now + (-60 if FAULT == "refused" else 7)}
        # Said to expire early: a renewal in a token's last second would meet the broker's limit on logins.
        return f"{_encode({'alg': 'none'})}.{_encode(claims)}.", (now + 3.5) * 1000
