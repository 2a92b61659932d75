#!/bin/sh
# sFlow, NetFlow and IPFIX to Kafka with goflow2 v2.2 or later. Arguments override these flags.
# Protobuf is about a tenth the size of the default JSON. The default flush, every 5 s, delays detections.
# goflow2 loses an IPFIX sampling rate that is given in element 306: see docs/collectors.md.
exec goflow2 \
    -listen=sflow://:6343,netflow://:2055 \
    -addr=127.0.0.1:8080 \
    -format=bin \
    -transport=kafka \
    -transport.kafka.brokers=127.0.0.1:9092 \
    -transport.kafka.topic=flows \
    -transport.kafka.flushfreq=1s \
    "$@"
