# Completion for weir(8); needs bash-completion.
# shellcheck shell=bash

_weir_offer() {
    mapfile -t -O "${#COMPREPLY[@]}" COMPREPLY < <(compgen -W "$*" -- "$cur")
}

# The start of a URL, with the arguments as further schemes.
_weir_offer_schemes() {
    local before=${#COMPREPLY[@]}
    _weir_offer {udp,tcp,tls,dtls,sctp,dtls-sctp,sctp-udp,kafka}:// "$@"
    ((${#COMPREPLY[@]} == before)) || compopt -o nospace
    __ltrim_colon_completions "$cur"
}

_weir() {
    local cur prev words cword split
    _init_completion -s -n : || return

    local commands=(run check try status reload tap dump send keygen)
    if ((cword == 1)); then
        _weir_offer "${commands[@]}" help --help --version
        return
    fi

    local options tls=(--certificate --key --passphrase-file --ca --crl) daemon=(-c --config --socket)
    case ${words[1]} in
    run) options=(-c --config --listen --to --match --plaintext "${tls[@]}" --allow-name --log-level --log-format) ;;
    check) options=(-c --config) ;;
    try) options=(-c --config --listener --exporter --exporter-name) ;;
    status) options=("${daemon[@]}" --json) ;;
    reload) options=("${daemon[@]}") ;;
    tap) options=("${daemon[@]}" --output --count) ;;
    dump) options=("${tls[@]}" --allow-name) ;;
    send) options=("${tls[@]}" --rate --repeat) ;;
    keygen) options=() ;;
    help)
        ((cword > 2)) || _weir_offer "${commands[@]}"
        return
        ;;
    *) return ;;
    esac

    # Walks the words so far, to learn whose value or which operand comes next.
    local word pending='' operands=0
    for word in "${words[@]:2:cword-2}"; do
        if [[ $pending ]]; then
            pending=
            continue
        fi
        case $word in
        --plaintext | --json | --help | -h | --*=*) ;;
        -c | --*) pending=$word ;;
        *) operands=$((operands + 1)) ;;
        esac
    done
    [[ $split != true ]] || pending=$prev

    case $pending in
    '') ;;
    -c | --config) _filedir 'y?(a)ml' ;;
    --certificate | --key | --passphrase-file | --ca | --crl | --socket) _filedir ;;
    --listen) _weir_offer_schemes ;;
    --to) _weir_offer_schemes file:// ;;
    --log-level) _weir_offer debug info warn error ;;
    --log-format) _weir_offer text json ;;
    esac
    [[ ! $pending ]] || return 0

    case $cur:${words[1]}:$operands in
    -*) _weir_offer "${options[@]}" --help ;;
    *:try:0 | *:send:0 | *:keygen:0) _filedir ;;
    *:send:1) _weir_offer_schemes ;;
    *:dump:0)
        _filedir
        ((${#COMPREPLY[@]})) || _weir_offer_schemes
        ;;
    *) _weir_offer "${options[@]}" --help ;;
    esac
}

complete -F _weir weir
