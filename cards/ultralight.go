package cards

import (
	"bytes"

	"goifd/internal/card/family"
)

// Every tag of the Ultralight family has one ATR, so the layer finds the size by reading. A read
// that starts past the end halts a real tag and ends its authentication. One that only runs over the
// end rolls over to page 0, and that is what the layer looks for.

// pages is what one read of a tag gives.
type pages [family.BlockSize]byte

func (l *Layer) readPages(page int) (p pages) {
	l.talk.fetch(append(l.talk.command[:0], family.Class, family.InsRead, 0, byte(page), family.BlockSize), p[:])
	return p
}

// rollsAt reports whether the first pages seem to follow the page before end.
func (l *Layer) rollsAt(head pages, end int) bool {
	last := l.readPages(end - 1)
	return bytes.HasPrefix(head[:], last[family.PageSize:]) && l.talk.ok()
}

// lacks asks the tag itself, for when its data may be a copy of its first pages.
func (l *Layer) lacks(page int) bool {
	if !l.talk.ok() {
		return false
	}
	l.readPages(page)
	return l.talk.status == family.Failed && l.talk.forgive()
}

// likelyEnd reports whether a chip ends at a page, and the tag's capability container claims no more.
func likelyEnd(head pages, end int) bool {
	const magic = 0xE1
	container := head[family.OTPPage*family.PageSize:]
	for _, tag := range family.Tags {
		if tag.Readable == end {
			return container[0] != magic || family.OTPPage+1+2*int(container[2]) <= end
		}
	}
	return false
}

// readTag runs an extended read, which stops where the tag would roll over.
func (l *Layer) readTag(first, ne int) {
	const ahead = family.BlockSize/family.PageSize - 1 // so that each read starts on a page that the last has shown
	head, n := l.readPages(0), 0
	end := min(family.MaxBlocks, first+(ne+family.PageSize-1)/family.PageSize)
	for page := first; page < end && l.talk.ok(); page += ahead {
		piece := l.readPages(page)
		for i := 1; i <= ahead && page+i < end; i++ {
			if bytes.HasPrefix(head[:], piece[i*family.PageSize:]) && l.rollsAt(head, page+i) && (likelyEnd(head, page+i) || l.lacks(page+i)) {
				end = page + i
			}
		}
		data := piece[:min(ahead*family.PageSize, (end-page)*family.PageSize, ne-n)]
		if l.talk.room(n + len(data)) {
			n += copy(l.talk.reply[n:], data)
		}
	}
	l.talk.answer(clip(ne, true, n))
}

// checkTag refuses a write that the layer splits if it would pass the end of the tag, store the zeros that stand
// for a password, or add an Ultralight C's counter to itself.
func (l *Layer) checkTag(command []byte, first int, data []byte) {
	r, end := family.Request{Address: first * family.PageSize, Data: data}, first+len(data)/family.PageSize
	part := func(page int) []byte {
		_, b := overlap(r, family.Span{Address: page * family.PageSize, Length: family.PageSize})
		return b
	}
	zeros := func(page int) bool { return part(page) != nil && only(part(page), 0) }
	var head pages
	for _, tag := range family.Tags {
		secret := tag.Config != 0 && (zeros(tag.Pages-2) || zeros(tag.Pages-1) && first < tag.Pages-2)
		counts := tag.HasKey() && len(data) > family.PageSize && !only(part(family.CounterPage), 0)
		// The reads for larger tags would halt an Ultralight C.
		if end <= tag.Pages && !secret && !counts && (!tag.HasKey() || end < tag.Readable) {
			continue
		}
		if head == (pages{}) {
			head = l.readPages(0)
		}
		switch {
		case !l.rollsAt(head, tag.Readable):
			continue
		case end <= tag.Pages && !secret && !counts:
		case !l.lacks(tag.Readable):
			continue
		case end > tag.Pages:
			l.refuse(family.WrongAddress, command, "the tag ends, or needs its password, at page %Xh; nothing was written", tag.Pages)
		case secret:
			l.refuse(family.WrongData, command, "it would set the password or its acknowledge to the zeros that the tag shows in their place; "+shortWrite)
		default:
			l.refuse(family.WrongData, command, "the tag would add the data for page %Xh to its counter; "+shortWrite, family.CounterPage)
		}
		return
	}
}
