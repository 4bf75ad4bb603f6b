const socket = new WebSocket(location.origin.replace("http", "ws") + "/members/wire");
const badge = document.getElementById("status");

socket.onopen = () => (badge.textContent = "Live");
socket.onclose = (event) => (badge.textContent = event.code === 1008 ? "Signed out" : "Not connected");
socket.onmessage = (event) => {
  const rows = JSON.parse(event.data).map(({ id, title }) => {
    const row = document.createElement("li");
    row.append(Object.assign(document.createElement("a"), { href: `/articles/${id}`, textContent: title }));
    return row;
  });
  document.getElementById("wire").replaceChildren(...rows);
};
