package reader

import (
	"os/exec"
	"regexp"
	"strings"
)

// block is a fenced block of a page.
type block struct {
	line              int
	heading, language string
	text              string
	file              string // where the page says to put it
	appends           bool   // it goes to the end of that file
	done              bool
}

var (
	fenceOrHeading = regexp.MustCompile("(?ms)^( *)```(\\w*)\n(.*?)^ *```$|^#+ ([^\n]+)$")
	// Both look at the last sentence before a block, which ends in a colon.
	saveAs = regexp.MustCompile("(?i)\\bsave\\b[^.`]*\\sas\\s`([^`]+)`(?:[^.`]|`[^`]*`)*:\\s*$")
	addTo  = regexp.MustCompile("(?i)\\badd\\b[^.`]*\\sto\\s`([^`]+)`(?:[^.`]|`[^`]*`)*:\\s*$")
)

func parse(page string) (blocks []*block) {
	var heading string
	var end int
	for _, at := range fenceOrHeading.FindAllStringSubmatchIndex(page, -1) {
		before := page[end:at[0]]
		end = at[1]
		if at[8] >= 0 {
			heading = page[at[8]:at[9]]
			continue
		}
		b := &block{
			line: 1 + strings.Count(page[:at[0]], "\n"), heading: heading, language: page[at[4]:at[5]],
			text: strings.ReplaceAll("\n"+page[at[6]:at[7]], "\n"+page[at[2]:at[3]], "\n")[1:],
		}
		if match := saveAs.FindStringSubmatch(before); match != nil {
			b.file = match[1]
		} else if match := addTo.FindStringSubmatch(before); match != nil {
			b.file, b.appends = match[1], true
		}
		blocks = append(blocks, b)
	}
	return blocks
}

// command is what the reader types at one prompt.
type command struct {
	text  string
	shown string // the output on the page
}

// commands splits a sh or console block. Other blocks have none.
func (b *block) commands() (commands []command) {
	if b.language != "sh" && b.language != "console" {
		return nil
	}
	continues := false
	for line := range strings.Lines(b.text) {
		typed, prompted := strings.CutPrefix(line, "$ ")
		switch trimmed := strings.TrimSpace(line); {
		case continues:
			commands[len(commands)-1].text += line
		case b.language == "console" && !prompted && len(commands) > 0:
			commands[len(commands)-1].shown += line
			continue
		case trimmed == "" || trimmed[0] == '#':
			continue
		default:
			commands = append(commands, command{text: typed})
		}
		continues = !complete(commands[len(commands)-1].text)
	}
	return commands
}

// complete asks the shell whether it would run the text or prompt for more. Of an open
// here-document it only warns.
func complete(text string) bool {
	if strings.HasSuffix(text, "\\\n") {
		return false
	}
	complaint, err := exec.Command("bash", "-n", "-c", text).CombinedOutput()
	return err == nil && len(complaint) == 0
}
