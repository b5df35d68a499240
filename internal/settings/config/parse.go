package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"

	"goifd/internal/base/text"
)

const formatVersion = 1

// parser walks the syntax tree, since a decoded document has lost its line numbers.
type parser struct {
	toml    unstable.Parser
	content string
	file    File

	offset, line int // of the key being read
}

func parse(content string) (*File, error) {
	p := parser{content: content, line: 1}
	p.toml.Reset([]byte(content))
	var table []string
	for p.toml.NextExpression() {
		var err error
		switch node := p.toml.Expression(); node.Kind {
		case unstable.KeyValue:
			err = p.keyValue(table, node)
		case unstable.Table:
			table = p.path(nil, node)
			err = p.table(table)
		case unstable.ArrayTable:
			p.path(nil, node)
			err = errors.New(`a table takes single brackets: [reader."NAME"]`)
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", p.line, err)
		}
	}
	if err := p.toml.Error(); err != nil {
		return nil, p.syntaxError(err)
	}
	return &p.file, nil
}

func (p *parser) moveTo(offset int) {
	if offset > p.offset {
		p.line += strings.Count(p.content[p.offset:offset], "\n")
		p.offset = offset
	}
}

func (p *parser) syntaxError(err error) error {
	if e, ok := errors.AsType[*unstable.ParserError](err); ok {
		// The highlight is a slice of the input, so its capacity tells where it starts.
		p.moveTo(min(cap(p.toml.Data())-cap(e.Highlight), len(p.content)-1))
	}
	line := text.Line(p.content, p.line)
	if stray := text.Stray(line); stray != nil {
		return fmt.Errorf("line %d: %w", p.line, stray)
	}
	hint := `text goes in straight quotes, as in timeout = "30s"`
	if strings.HasPrefix(strings.TrimSpace(line), "[") {
		hint = `a table looks like [reader."usb:072f:2224"]`
	}
	return fmt.Errorf("line %d: %w (%s)", p.line, err, hint)
}

// path returns the node's dotted key below base.
func (p *parser) path(base []string, node *unstable.Node) []string {
	path := slices.Clone(base)
	for parts := node.Key(); parts.Next(); {
		p.moveTo(int(parts.Node().Raw.Offset))
		path = append(path, string(parts.Node().Data))
	}
	return path
}

func (p *parser) table(path []string) error {
	if !strings.EqualFold(path[0], "reader") || len(path) > 2 {
		return fmt.Errorf(`unknown table %q; the only tables are [reader."NAME"], with the name in quotes`, strings.Join(path, "."))
	}
	if len(path) == 1 {
		return nil
	}
	if err := checkName(path[1]); err != nil {
		return err
	}
	if name := Canonical(path[1]); !slices.ContainsFunc(p.file.tables, func(t table) bool { return t.reader == name }) {
		p.file.tables = append(p.file.tables, table{name, p.line})
	}
	return nil
}

func (p *parser) keyValue(base []string, node *unstable.Node) error {
	path := p.path(base, node)
	table, key := path[:len(path)-1], strings.ToLower(path[len(path)-1])
	v := value{node.Value().Kind, string(node.Value().Data)}
	switch {
	case v.kind == unstable.InlineTable:
		err := p.table(path)
		for members := node.Value().Children(); err == nil && members.Next(); {
			err = p.keyValue(path, members.Node())
		}
		return err
	case len(table) == 0 && key == "version":
		if n, err := v.integer(0); err != nil || n != formatVersion {
			return fmt.Errorf("this goifd reads only version = %d of the settings, without quotes", formatVersion)
		}
		return nil
	case len(table) == 0:
		return p.setting("", key, v)
	}
	if err := p.table(table); err != nil {
		return err
	}
	if len(table) == 1 {
		return fmt.Errorf(`%s is for no reader; put it at the top of the file or under [reader."NAME"]`, key)
	}
	return p.setting(Canonical(table[1]), key, v)
}

func (p *parser) setting(reader, key string, v value) error {
	if key == "version" {
		return errors.New("version goes at the top of the file")
	}
	i := slices.Index(keyNames(), key)
	if i < 0 {
		return text.NoneOf("key", key, append(keyNames(), "version"))
	}
	apply, err := keys[i].read(v)
	if err != nil {
		return fmt.Errorf("%s: %w", key, err)
	}
	for _, e := range p.file.entries {
		if e.reader == reader && e.key == key {
			return fmt.Errorf("%s is already set on line %d", key, e.line)
		}
	}
	p.file.entries = append(p.file.entries, entry{reader, key, p.line, apply})
	return nil
}
