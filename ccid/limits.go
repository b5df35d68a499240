package ccid

import (
	"time"

	"goifd/internal/settings/config"
	"goifd/readers"
)

// limits are the few settings that bear on driving a card.
type limits struct {
	timeout, maxCommandTime time.Duration
	chosen                  bool // the timeout is the user's
	shortened               bool // and less than the default, so no card's need lengthens it

	level   readers.Level
	maxRate int
}

func limitsOf(s config.Settings) limits {
	usual := config.Default().Timeout
	return limits{
		timeout: s.Timeout, maxCommandTime: s.MaxCommandTime,
		chosen: s.TimeoutSet || s.Timeout != usual, shortened: s.Timeout < usual,
		level: s.Level, maxRate: s.MaxRate,
	}
}
