package serialport

import (
	"net"
	"os"
	"sync"
	"time"
)

// server is a serial device server in raw TCP mode. A new connection takes the line from the old one.
// Unplugged, it keeps its TCP port, which could else go to another program, and hangs up on callers.
type server struct {
	listener net.Listener
	speed    int
	in       chan []byte
	running  sync.WaitGroup

	mu   sync.Mutex
	stop chan struct{} // closed while unplugged
	conn net.Conn
}

func newServer(speed int) (*server, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	s := &server{listener: listener, speed: speed, in: make(chan []byte), stop: make(chan struct{})}
	close(s.stop)
	s.running.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			s.take(conn)
		}
	})
	return s, nil
}

func (s *server) take(conn net.Conn) {
	s.close()
	s.mu.Lock()
	defer s.mu.Unlock()
	stop := s.stop
	select {
	case <-stop:
		_ = conn.Close()
		return
	default:
	}
	s.conn = conn
	s.running.Go(func() {
		for {
			b := make([]byte, 512)
			n, err := conn.Read(b)
			if err != nil {
				return
			}
			select {
			case s.in <- b[:n]:
			case <-stop:
				return
			}
		}
	})
}

func (s *server) open() (medium, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stop = make(chan struct{})
	return s, nil
}

func (s *server) read(buffer []byte, timeout int) (int, error) {
	var expired <-chan time.Time
	if timeout >= 0 {
		expired = time.After(time.Duration(timeout) * time.Millisecond)
	}
	select {
	case b := <-s.in:
		return copy(buffer, b), nil
	case <-expired:
		return 0, nil
	case <-s.stop:
		return 0, os.ErrClosed
	}
}

// write loses the bytes if nobody is connected.
func (s *server) write(b []byte) {
	s.mu.Lock()
	conn := s.conn
	s.mu.Unlock()
	if conn != nil {
		_, _ = conn.Write(b)
	}
}

func (s *server) hostSpeed() int { return s.speed }

func (s *server) interrupt() {
	s.mu.Lock()
	close(s.stop)
	s.mu.Unlock()
	s.close()
}

// close hangs up.
func (s *server) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.conn != nil {
		_ = s.conn.Close()
		s.conn = nil
	}
}

func (s *server) shutDown() {
	_ = s.listener.Close()
	s.running.Wait()
}
