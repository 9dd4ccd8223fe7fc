"""`spaam cot`: tracks and events as Cursor-on-Target, for TAK servers and viewers.

`relay` reads Kafka into an `outbox`, and sends its `marks` over a `link`.
"""
