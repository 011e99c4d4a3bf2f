package main

import (
	"embed"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

//go:embed completion
var completionScripts embed.FS

type completionCommand struct {
	Shell string `arg:"" enum:"bash,zsh,fish" help:"bash, zsh or fish."`
}

func (completionCommand) Help() string {
	return `To use it, add one of these lines to the shell's start-up file:

    source <(amqp-gw completion bash)    # ~/.bashrc
    source <(amqp-gw completion zsh)     # ~/.zshrc, after compinit
    amqp-gw completion fish | source     # ~/.config/fish/config.fish`
}

func (c completionCommand) Run() error {
	script, err := completionScripts.ReadFile("completion/amqp-gw." + c.Shell)
	if err == nil {
		_, err = os.Stdout.Write(script)
	}
	return err
}

// completeWordsCommand serves the scripts, which thus know no command and never go out of date.
type completeWordsCommand struct {
	Words []string `arg:"" optional:""` // after the program's name, up to the one at the cursor
}

func (c completeWordsCommand) Run(k *kong.Context) error {
	if len(c.Words) == 0 {
		return nil
	}
	last := len(c.Words) - 1
	for _, word := range candidates(k.Model.Node, c.Words[:last], strings.HasPrefix(c.Words[last], "-")) {
		if strings.HasPrefix(word, c.Words[last]) {
			if _, err := fmt.Println(word); err != nil {
				return err
			}
		}
	}
	return nil
}

// candidates returns what can follow these words. It returns nothing where that is a file's name, or free text.
func candidates(node *kong.Node, before []string, wantsFlag bool) (words []string) {
	var awaited *kong.Flag // The word before is this flag, which takes a value.
	for _, word := range before {
		child := slices.IndexFunc(node.Children, func(n *kong.Node) bool { return n.Name == word })
		switch {
		case word == "=": // bash splits --flag=value there.
		case awaited != nil:
			awaited = nil
		case strings.HasPrefix(word, "-"):
			awaited = flagWithValue(node, word)
		case child >= 0 && word != "help": // What follows help is a command too.
			node = node.Children[child]
		}
	}
	switch {
	case awaited != nil:
		return choices(awaited.Value)
	case wantsFlag:
		for _, flag := range slices.Concat(node.AllFlags(true)...) {
			words = append(words, "--"+flag.Name)
		}
	case len(node.Positional) > 0:
		return choices(node.Positional[0])
	default:
		for _, child := range node.Children {
			if !child.Hidden {
				words = append(words, child.Name)
			}
		}
	}
	return words
}

func flagWithValue(node *kong.Node, word string) *kong.Flag {
	for _, flag := range slices.Concat(node.AllFlags(false)...) {
		if !flag.IsBool() && (word == "--"+flag.Name || word == "-"+string(flag.Short)) {
			return flag
		}
	}
	return nil
}

func choices(value *kong.Value) []string {
	if value.Enum == "" {
		return nil
	}
	return value.EnumSlice()
}
