package ifd

import (
	"context"
	"sync/atomic"

	"goifd/ccid"
	"goifd/internal/base/logging"
	"goifd/internal/card/cardfolder"
	"goifd/internal/settings/config"
	"goifd/virtual"
)

// puller is a virtual reader's transport, whose card a test can have pulled at a program's Nth command.
type puller interface {
	CountCommand(slot int) (before, after bool)
	Pull(slot int)
}

// folderReader is a virtual reader across its connections.
type folderReader struct {
	path   string
	puller atomic.Pointer[puller]
}

func (r *folderReader) model() cardfolder.Model {
	m, _ := cardfolder.ReadModel(r.path) // dial reports a fault
	return m
}

func (r *folderReader) dial(_ context.Context, _ config.Settings, log logging.Logger) (*ccid.Link, error) {
	link, err := virtual.OpenFolder(r.path, log)
	if err != nil {
		return nil, err
	}
	if p, ok := link.Transport.(puller); ok {
		r.puller.Store(&p)
	}
	return link, nil
}

// exchange runs a program's command, unless a virtual card is due to be pulled.
func (s *slot) exchange(session *session, command, response []byte) (int, error) {
	folder := s.device.source.folder
	if folder == nil {
		return s.layer.Transmit(session, command, response)
	}
	p := *folder.puller.Load()
	before, after := p.CountCommand(s.index)
	if !before {
		if n, err := s.layer.Transmit(session, command, response); !after {
			return n, err
		}
	}
	p.Pull(s.index)
	return 0, ccid.ErrNoCard
}
