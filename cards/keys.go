package cards

import (
	"goifd/internal/card/family"
	"goifd/iso7816"
)

// lentKey is the number under which a reader with no session key holds it, in its volatile memory.
const lentKey = family.StoredKeys - 1

// sessionKey stands in for key 20h on Jinmuyu's readers. Like a reader's keys, it outlives the card.
type sessionKey struct {
	value     [family.KeySize]byte
	displaced bool   // the program's own key lentKey is not in the reader
	own       []byte // the command that loaded that key, if it came this way
}

func (l *Layer) loadKey(command []byte, c iso7816.Command) {
	k := &l.keys
	if c.P1 == 0 && c.P2 == family.SessionKey && len(c.Data) == family.KeySize {
		if l.talk.room(0) {
			copy(k.value[:], c.Data)
			l.mifare.keyLent = false
		}
		return
	}
	status := l.talk.pass(command)
	if c.P2 != lentKey || c.P1&family.ReaderKey != 0 {
		return
	}
	l.mifare.keyLent = false
	if status == family.OK {
		k.displaced, k.own = false, append(k.own[:0], command...)
		k.own[2] &^= family.NonVolatile // loading it again must not wear the reader's memory
	}
}

func (l *Layer) passAuthentication(command []byte, a family.Authentication) {
	s := &l.mifare
	if l.translating() && l.guess.Family == family.Classic && (a.KeyNumber == family.SessionKey || a.KeyNumber == lentKey) {
		l.authenticate(a)
		s.authenticated = l.talk.ok()
	} else {
		s.authenticated = l.talk.pass(command) == family.OK
	}
	s.auth = a
}

func (l *Layer) authenticate(a family.Authentication) {
	k := &l.keys
	switch {
	case !l.translating():
	case a.KeyNumber == family.SessionKey:
		if !l.mifare.keyLent {
			k.displaced = true
			l.talk.send(append(append(l.talk.command[:0], family.Class, family.InsLoadKey, 0, lentKey, family.KeySize), k.value[:]...))
			l.mifare.keyLent = l.talk.ok()
		}
		a.KeyNumber = lentKey
	case a.KeyNumber == lentKey && k.displaced && k.own == nil:
		l.options.Log.Errorf("key 20h has taken the place of key %02Xh in the reader; load that again", lentKey)
		l.talk.answer(0, family.Failed)
	case a.KeyNumber == lentKey && k.displaced:
		l.mifare.keyLent = false
		l.talk.send(k.own)
		k.displaced = !l.talk.ok()
	}
	l.talk.send(a.Append(l.talk.command[:0]))
}
