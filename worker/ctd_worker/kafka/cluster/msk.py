"""Amazon MSK's IAM login: OAUTHBEARER, with tokens from AWS's own signer."""

import os
import re
from typing import Any

from ctd_worker.errors import UserError
from ctd_worker.logs import log

_MECHANISM = "AWS_MSK_IAM"
"""The name that AWS gives the mechanism for Java clients. librdkafka does not know it."""
_MECHANISM_KEYS = ("sasl.mechanism", "sasl.mechanisms")
_REGION_IN_HOST = re.compile(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com")


def with_iam_login(settings: dict[str, Any], servers: str) -> dict[str, Any]:
    """librdkafka's settings for the user's: the same, unless they ask for the IAM login.

    Raises UserError if they do and no token can be signed.
    """
    if _MECHANISM not in (str(settings.get(key)).upper() for key in _MECHANISM_KEYS):
        return settings
    region = region_of(servers)
    _sign(region)

    def renew(_config: str) -> tuple[str, float]:
        try:
            return _sign(region)
        except UserError as error:
            # librdkafka tries again in 10 s, and reports only that the callback failed.
            log.warning("%s", error)
            raise

    others = {key: value for key, value in settings.items() if key not in _MECHANISM_KEYS}
    return {"security.protocol": "SASL_SSL", **others, "sasl.mechanism": "OAUTHBEARER", "oauth_cb": renew}


def region_of(servers: str) -> str:
    """The cluster's region. Its host names come first, since the worker itself may run in another."""
    if named := _REGION_IN_HOST.search(servers):
        return named[1]
    if region := os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION"):
        return region
    raise UserError(
        f"the IAM login needs the cluster's region, which {servers} does not show; set AWS_REGION"
    )


def _sign(region: str) -> tuple[str, float]:
    """A token, and its expiry in epoch seconds."""
    try:
        from aws_msk_iam_sasl_signer import MSKAuthTokenProvider  # type: ignore[import-untyped]
    except ImportError:
        raise UserError("the IAM login needs AWS's signer; install the extra: ctd-worker[msk]") from None
    try:
        token, expiry_ms = MSKAuthTokenProvider.generate_auth_token(region)
    except Exception as error:
        # Where it finds no credentials, the signer fails on None.
        cause = "no AWS credentials were found" if isinstance(error, AttributeError) else error
        raise UserError(f"cannot sign the IAM login for MSK: {cause}") from None
    return token, expiry_ms / 1000
