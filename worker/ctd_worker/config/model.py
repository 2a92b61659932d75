"""The settings, once read."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ctd_worker.config.kafka import KafkaSettings
from ctd_worker.config.respond import RespondSettings
from ctd_worker.detect.settings import DetectorSettings
from ctd_worker.event_time.timing import Timing
from ctd_worker.flows.settings import InputSettings


@dataclass(frozen=True, slots=True)
class Monitoring:
    metrics_port: int = 9464
    metrics_host: str = "127.0.0.1"
    log_format: str = "text"
    log_level: str = "info"


@dataclass(frozen=True, slots=True)
class Config:
    detector: DetectorSettings
    input: InputSettings
    timing: Timing
    kafka: KafkaSettings
    monitoring: Monitoring
    respond: RespondSettings = field(default_factory=RespondSettings)
    respond_by_policy: Mapping[str, RespondSettings] = field(default_factory=dict)
    """For each policy's name, the general settings with the policy's keys in their place."""
