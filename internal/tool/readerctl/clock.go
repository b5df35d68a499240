package readerctl

import (
	"fmt"
	"time"
)

// Clock returns a Jinmuyu reader's time. The clock knows no zone, so the result is in UTC by name only.
func (r *Reader) Clock() (time.Time, error) {
	b, err := r.apdu("a clock", 8, 0xFB01, 8)
	if err != nil {
		return time.Time{}, err
	}
	t, err := time.Parse(time.DateTime, fmt.Sprintf("%04d-%02d-%02d %02d:%02d:%02d", int(b[0])<<8|int(b[1]), b[2], b[3], b[4], b[5], b[6]))
	if err != nil {
		return t, fmt.Errorf("the clock holds no valid time [% X]; set it", b)
	}
	return t, nil
}

// SetClock sets the clock to what a wall clock in t's zone shows.
func (r *Reader) SetClock(t time.Time) error {
	weekday := (int(t.Weekday())+6)%7 + 1 // the manual gives 1 for Monday; 7 for Sunday is inferred
	return r.order("a clock", 0xFB00, byte(t.Year()>>8), byte(t.Year()), byte(t.Month()), byte(t.Day()),
		byte(t.Hour()), byte(t.Minute()), byte(t.Second()), byte(weekday))
}

// ShowTime puts the running time on the display, or takes it off.
func (r *Reader) ShowTime(show bool, at Place) error {
	return r.order("a display", 0xFB02, bit(show, 1), at.Row, at.Column)
}

// ShowDate is ShowTime for the date.
func (r *Reader) ShowDate(show bool, at Place) error {
	return r.order("a display", 0xFB03, bit(show, 1), at.Row, at.Column)
}
