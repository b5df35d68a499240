package ccid

import "goifd/internal/wire/conversation"

// Errors of a Slot, beside those of its Transport.
var (
	ErrNoCard       = conversation.ErrNoCard
	ErrNotSupported = conversation.ErrNotSupported
	ErrClosed       = conversation.ErrClosed
)
