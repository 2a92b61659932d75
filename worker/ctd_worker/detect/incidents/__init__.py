"""The last stage: from alarms to victims, their attackers and filters, and events."""
