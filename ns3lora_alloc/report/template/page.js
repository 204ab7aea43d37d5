// Without scripts, every view shows under its label.
const MOST_LETTERS_ON_BUTTONS = 130;

for (const link of document.querySelectorAll("figure a[download]")) {
  link.href = link.closest("figure").querySelector("img").src;
  link.hidden = false;
}

for (const section of document.querySelectorAll("section")) {
  const views = [...section.querySelectorAll(".view")];
  if (views.length < 2) continue;
  const labels = views.map((view) => view.querySelector(".label").textContent);
  const few = labels.join("").length <= MOST_LETTERS_ON_BUTTONS;
  const chooser = document.createElement(few ? "div" : "select");
  const show = (chosen) => {
    views.forEach((view, index) => {
      view.hidden = index !== chosen;
      if (few) chooser.children[index].setAttribute("aria-pressed", index === chosen);
      else chooser.children[index].selected = index === chosen;
    });
  };
  labels.forEach((label, index) => {
    const choice = chooser.appendChild(document.createElement(few ? "button" : "option"));
    choice.textContent = label;
    if (few) choice.addEventListener("click", () => show(index));
  });
  chooser.addEventListener("change", () => show(chooser.selectedIndex));
  chooser.className = "chooser";
  chooser.setAttribute("aria-label", "What to show");
  views[0].before(chooser);
  section.classList.add("choosing");
  show(Number(section.dataset.opens));
}
