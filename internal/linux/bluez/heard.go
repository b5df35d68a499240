package bluez

import "context"

type heardKey struct{}

// WhenHeard returns a context with which Connect calls f at each sign that the device is awake and
// in reach. That is seconds before it is ready for use.
func WhenHeard(ctx context.Context, f func()) context.Context {
	return context.WithValue(ctx, heardKey{}, f)
}

// Heard calls the function that WhenHeard put into ctx, if any.
func Heard(ctx context.Context) {
	if f, ok := ctx.Value(heardKey{}).(func()); ok {
		f()
	}
}
