# Completes amqp-gw in fish. The program lists the words, and where it lists none, fish offers file names.
function __amqp_gw_words
    set -l words (commandline --current-process --tokenize --cut-at-cursor)
    set -l current (commandline --current-token --cut-at-cursor)
    $words[1] complete-words -- $words[2..] "$current" 2>/dev/null | string match --entire --regex .
end
complete --command amqp-gw --condition '__amqp_gw_words >/dev/null' --no-files --arguments '(__amqp_gw_words)'
