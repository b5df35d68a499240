// Package ttyspeed reads the speed that a serial port really runs at. Asked for one that the
// hardware lacks, Linux picks another and reports success.
package ttyspeed

import "golang.org/x/sys/unix"

var named = map[uint32]int{
	unix.B9600: 9600, unix.B19200: 19200, unix.B38400: 38400, unix.B57600: 57600, unix.B115200: 115200, unix.B230400: 230400,
}

// Get returns the output speed in bit/s. It needs TCGETS2, which qemu-user lacks, only for a speed
// that is not one of the usual.
func Get(fd int) (int, error) {
	termios, err := unix.IoctlGetTermios(fd, unix.TCGETS)
	if err != nil {
		return 0, err
	}
	if baud, ok := named[termios.Cflag&unix.CBAUD]; ok {
		return baud, nil
	}
	if termios, err = unix.IoctlGetTermios(fd, unix.TCGETS2); err != nil {
		return 0, err
	}
	return int(termios.Ospeed), nil
}
