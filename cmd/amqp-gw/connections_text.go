package main

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/amqp-gw/amqp-gw/internal/enforce"
	"github.com/amqp-gw/amqp-gw/internal/gateway"
)

// linksInALine is how many links the list names for each connection.
const linksInALine = 3

func tableCell(text string) string { return cmp.Or(printable(text), "-") }

// printConnections keeps to one line for each connection, so that grep and awk can read the list.
func printConnections(list []gateway.Connection) error {
	table := newTable("ID", "USER", "ADDRESS", "LOGIN", "ROUTE", "VHOST", "UPSTREAM", "AGE", "IN", "OUT", "LINKS")
	for _, c := range list {
		fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%s\t%s\t%s\t%v\t%s\t%s\t%s\n", c.ID, tableCell(c.User), tableCell(c.Address), tableCell(c.Mechanism),
			tableCell(c.Route), tableCell(c.Vhost), tableCell(c.Upstream), max(0, time.Since(c.Since).Round(time.Second)),
			humanize.IBytes(uint64(c.BytesIn)), humanize.IBytes(uint64(c.BytesOut)), tableCell(summarizeLinks(c)))
	}
	return table.Flush()
}

func summarizeLinks(c gateway.Connection) string {
	if !c.Watched {
		return "not watched"
	}
	var parts []string
	for _, l := range c.Links[:min(len(c.Links), linksInALine)] {
		part := string(l.Direction) + " " + linkAddress(l)
		if l.WouldRefuse != "" {
			part += " (would be refused)"
		}
		parts = append(parts, part)
	}
	if more := c.LinkCount - len(parts); more > 0 {
		parts = append(parts, fmt.Sprintf("and %d more", more))
	}
	return strings.Join(parts, ", ")
}

// linkAddress adds the type of a link that has no ordinary address.
func linkAddress(l enforce.Link) string {
	if l.Type == "" {
		return l.Node
	}
	return strings.TrimSpace(l.Node + " (" + l.Type + ")")
}

func printConnection(c gateway.Connection) error {
	if err := printConnections([]gateway.Connection{c}); err != nil {
		return err
	}
	fmt.Printf("\nNow %s in and %s out.\n", byteRate(c.Rates.In), byteRate(c.Rates.Out))
	if c.WouldRefuse != "" {
		fmt.Printf("The policy would refuse this client: %s.\n", printable(c.WouldRefuse))
	}
	if !c.Watched {
		fmt.Println("Its links are not watched, because it began with no policy and outside audit mode.")
	}
	if len(c.Links) == 0 {
		return nil
	}
	fmt.Println()
	table := newTable("LINK", "DIRECTION", "ADDRESS", "RULE", "MESSAGES", "BYTES", "MESSAGES/S", "RATE", "WOULD REFUSE")
	for _, l := range c.Links {
		fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%d\t%s\t%.1f\t%s\t%s\n", l.ID, tableCell(string(l.Direction)), tableCell(linkAddress(l)), tableCell(l.Rule),
			l.Messages, humanize.IBytes(uint64(l.Bytes)), l.Rate.Messages, byteRate(l.Rate), tableCell(l.WouldRefuse))
	}
	return table.Flush()
}

func byteRate(rate enforce.Rate) string { return humanize.IBytes(uint64(rate.Bytes)) + "/s" }
